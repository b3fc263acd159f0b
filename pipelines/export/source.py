"""Read a corpus's recordings for an export: check them against their records, and convert their offsets."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property

from formats.batching import batched
from formats.corpus.event_tables import read_recording, recording_files
from formats.corpus.info import CorpusInfo
from formats.corpus.records import RECORDS_FOLDER, Record
from formats.digests import sha256
from formats.errors import UsageError
from formats.performance import Performance
from pipelines.corpus.provenance import provenance
from transforms.storage.folder import Folder

_READERS = 8
_BATCH_SIZE = 32


@dataclass(frozen=True)
class ExportSource:
    """The corpus in `folder`, with its note offsets converted to the convention `offsets` unless that is None."""

    folder: Folder
    corpus_info: CorpusInfo
    offsets: str | None

    @cached_property
    def info(self) -> CorpusInfo:
        """The export's `corpus.json`: the corpus's own, with the change of offsets if there is one."""
        info = self.corpus_info
        if self.offsets in (None, info.offset_convention):
            return info
        # There are two conventions, so converting a converted corpus restores the model's own.
        others = {name: value for name, value in info.adjustments.items() if name != "offsets"}
        adjustments = others if "offsets" in info.adjustments else others | {"offsets": self.offsets}
        return replace(info, offset_convention=self.offsets or "", adjustments=adjustments)

    @cached_property
    def changed_columns(self) -> dict[str, str | None]:
        """The metadata that converting the offsets changes in every row."""
        if self.info is self.corpus_info:
            return {}
        return {"key_release_weights": provenance(self.info, has_second_opinion=False).get("key_release_weights")}

    def recordings(self, ids: Sequence[str]) -> Iterator[tuple[Record, dict[str, bytes]]]:
        """Yield each recording's record and its files by path. Raises UsageError if one is damaged or withdrawn."""
        with ThreadPoolExecutor(_READERS) as pool:
            for batch in batched(ids, _BATCH_SIZE):
                yield from pool.map(self._recording, batch)

    def _recording(self, name: str) -> tuple[Record, dict[str, bytes]]:
        record = Record.from_bytes(self.folder.read_if_there(f"{RECORDS_FOLDER}/{name}.json") or b"")
        if record and record.reason == "withdrawn":
            raise UsageError(
                f"{name} has been withdrawn, but the tables of {self.folder.root} still list it. Run the remove "
                "command again, and export to a new folder."
            )
        files = {path: self.folder.read_if_there(path) or b"" for path in record.files} if record else {}
        if not record or not files or any(sha256(data) != record.files[path]["sha256"] for path, data in files.items()):
            raise UsageError(
                f"The files of {name} are missing or damaged. See `piano-corpus verify {self.folder.root}`."
            )
        if self.info is self.corpus_info:
            return record, files
        played = read_recording(name, files.get) or Performance()
        record.measures.pop("key_release_weights", None)
        if digest := self.changed_columns["key_release_weights"]:
            record.measures["key_release_weights"] = digest
        return replace(record, stamp=self.info.stamp), recording_files(name, self._converted(played))

    def _converted(self, played: Performance) -> Performance:
        if "offsets" not in self.info.adjustments:
            return played.as_transcribed()
        from model.releases.inference import CONVERSIONS

        return CONVERSIONS[self.info.offset_convention](played)
