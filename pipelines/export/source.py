"""A corpus's recordings as an export takes them: checked against their records, with the ends that are asked for."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property

from formats.corpus.event_tables import read_recording, recording_files
from formats.corpus.info import CorpusInfo
from formats.corpus.records import RECORDS_FOLDER, Record
from formats.digests import sha256
from formats.errors import UsageError
from formats.performance import Performance
from pipelines.corpus.naming import in_pieces
from transforms.storage.folder import Folder

_READERS = 8


@dataclass(frozen=True)
class ExportSource:
    folder: Folder
    corpus_info: CorpusInfo
    offsets: str | None

    @cached_property
    def info(self) -> CorpusInfo:
        """Of the export."""
        info = self.corpus_info
        if self.offsets in (None, info.offset_convention):
            return info
        # There are two conventions, so changing one that was changed gives the model's own.
        others = {name: value for name, value in info.adjustments.items() if name != "offsets"}
        adjustments = others if "offsets" in info.adjustments else others | {"offsets": self.offsets}
        return replace(info, offset_convention=self.offsets or "", adjustments=adjustments)

    def recordings(self, ids: Sequence[str]) -> Iterator[tuple[Record, dict[str, bytes]]]:
        with ThreadPoolExecutor(_READERS) as pool:
            for piece in in_pieces(ids, 4 * _READERS):
                yield from pool.map(self._recording, piece)

    def _recording(self, name: str) -> tuple[Record, dict[str, bytes]]:
        record = Record.from_bytes(self.folder.read_if_there(f"{RECORDS_FOLDER}/{name}.json") or b"")
        files = {path: self.folder.read_if_there(path) or b"" for path in record.files} if record else {}
        if not record or not files or any(sha256(data) != record.files[path]["sha256"] for path, data in files.items()):
            raise UsageError(
                f"The files of {name} are missing or damaged. See `piano-corpus verify {self.folder.root}`."
            )
        if self.info is self.corpus_info:
            return record, files
        played = read_recording(name, files.get) or Performance()
        return replace(record, stamp=self.info.stamp), recording_files(name, self._converted(played))

    def _converted(self, played: Performance) -> Performance:
        if "offsets" not in self.info.adjustments:
            return played.as_transcribed()
        from model.releases.inference import CONVERSIONS

        return CONVERSIONS[self.info.offset_convention](played)
