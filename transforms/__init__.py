"""What workers run: the Beam stages, one to a file."""

from formats.old_names import keep_old_names

keep_old_names(__name__)
