"""The commands, one to a file. Their subpackages hold all else that only the launcher does."""

from pipelines.cli.own_packages import import_own_packages

import_own_packages()

from formats.old_names import keep_old_names  # noqa: E402

keep_old_names(__name__)
