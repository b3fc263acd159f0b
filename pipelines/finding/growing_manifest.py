"""A manifest that a command adds to. It is its own resume state, so it is saved whole every few seconds."""

import time
from collections.abc import Sequence

from formats.errors import UsageError
from formats.table.reading import read_table
from formats.table.writing import csv_bytes
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import Folder

# Saving takes at most this share of the time.
_SAVING_SHARE = 0.05


class GrowingManifest:
    def __init__(self, location: str, flags: CloudFlags, columns: Sequence[str], own_column: str) -> None:
        """A file that lacks `own_column` was not written by this command, and is left alone."""
        self._folder, self._name = Folder.holding(location, flags)
        self._columns, self._due = list(columns), 0.0
        self.rows: list[dict[str, str]] = []
        if data := self._folder.read_if_there(self._name):
            try:
                table = read_table(data, lambda cells: own_column in cells).data
            except UsageError:
                table = None
            if table is None or own_column not in table.column_names:
                raise UsageError(f"{location} is there already, and is not this command's. Choose another --output.")
            self._columns = list(dict.fromkeys([*table.column_names, *columns]))
            self.rows = table.to_pylist()

    def save(self, only_if_due: bool = False) -> None:
        started = time.monotonic()
        if started >= self._due or not only_if_due:
            self._folder.write(self._name, csv_bytes(self._columns, self.rows))
            self._due = started + (time.monotonic() - started) / _SAVING_SHARE
