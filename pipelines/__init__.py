"""The commands, one to a file. Their subpackages hold the code that runs on the launching machine."""

from pipelines.cli.own_packages import import_own_packages

import_own_packages()

from formats.old_names import keep_old_names  # noqa: E402

keep_old_names(__name__)
