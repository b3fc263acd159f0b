"""Withdraw recordings from a corpus, and keep their audio out of later runs under any id or path."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.corpus.measures import InputState, Measures, Withdrawal
from formats.corpus.records import WITHDRAWN, Record
from formats.manifest.sources import is_web, parse_source
from formats.performance import Array
from pipelines.history.audio_states import AudioStates
from pipelines.history.known_recordings import KnownRecordings
from pipelines.history.renaming import output_paths
from pipelines.history.row_table import place_digest, replaced, row_dicts, unpacked
from pipelines.index.joins import is_true, positions
from transforms.storage.buckets import CloudFlags
from transforms.storage.inputs import content_hash, source_state
from transforms.storage.record_store import FAILED_SUFFIX, STARTED_SUFFIX, RecordStore

# Neighbouring pieces of a recital may share a moment of silence.
_LEAST_OVERLAP_S = 2.0


def withdraw(row: dict[str, Any], store: RecordStore, stamp: str) -> None:
    """Replace the record of a stored row by a withdrawal, and then delete its outputs."""
    earlier = store.read(row["id"])
    if not (earlier and earlier.is_withdrawn):
        record = earlier or Record(row["id"], row["key"] or "", row["identity"] or "", stamp, row["shown"], "skipped")
        end_s = row["end_s"] if math.isfinite(row["end_s"]) else None
        source_digest = row["source_digest"] or row["place"] or record.identity
        measures = Measures(withdrawal=Withdrawal(source_digest=source_digest, start_s=row["start_s"], end_s=end_s))
        if place := row["place"] or record.measures.get("place"):
            measures["place"] = place
        record = replace(record, **WITHDRAWN._asdict(), stamp=stamp, files={}, measures=measures)
        if "sha256" not in record.input:
            record.input = _present_input(row, store.folder.flags) or record.input
        store.folder.write(store.path(record.id), record.to_bytes())
    for path in (*output_paths(row["id"]), *(store.path(row["id"], end) for end in (FAILED_SUFFIX, STARTED_SUFFIX))):
        store.folder.delete(path)


def same_audio_detail(withdrawn_id: str) -> str:
    """Return the `detail` of a row that is skipped because it holds a withdrawn recording's audio."""
    return f"it holds the audio of {withdrawn_id}, which was {WITHDRAWN.detail}"


def with_withdrawals(table: pa.Table, is_candidate: Array, known: KnownRecordings, audio: AudioStates) -> pa.Table:
    """Return `table` with a verdict for each candidate row that overlaps a withdrawn recording."""
    withdrawn = np.flatnonzero(known.has_status("skipped"))
    if not len(withdrawn) or not is_candidate.any():
        return table
    sizes, hashes = (known.record(name).take(withdrawn) for name in ("input_size", "input_sha256"))
    records = list(known.index.records_at(withdrawn))
    by_digest: dict[str, list[Record]] = {}
    moved_to = pc.coalesce(known.row("source_digest"), known.row("place")).take(withdrawn).to_pylist()
    for record, *digests in zip(records, hashes.to_pylist(), moved_to, strict=True):
        # Version 0.1 kept no digest of a URL apart from its excerpt.
        if "place" not in record.measures and is_web(record.source):
            digests.append(place_digest(parse_source(record.source, "").canonical, ""))
        for digest in {record.measures["withdrawal"]["source_digest"], *digests} - {None}:
            by_digest.setdefault(digest, []).append(record)

    sources = pc.coalesce(table["source_digest"], table["place"])
    same_size = np.flatnonzero(is_candidate & (positions(audio.size, sizes) >= 0))
    contents = dict(zip(same_size.tolist(), audio.hashes(same_size).to_pylist(), strict=True))
    rows = np.union1d(same_size, np.flatnonzero(is_candidate & is_true(pc.is_in(sources, pa.array(by_digest)))))
    details = {}
    cells = row_dicts(table.select(["start_s", "end_s"]).append_column("source", sources), rows)
    for number, row in zip(rows.tolist(), cells, strict=True):
        suspects = [*by_digest.get(row["source"], ()), *by_digest.get(contents.get(number) or "", ())]
        if overlap := next(_overlapping(suspects, row["start_s"], row["end_s"]), None):
            details[number] = same_audio_detail(overlap.id)
    rows = np.array(list(details), int)
    table = replaced(table, "status", rows, [WITHDRAWN.status] * len(rows))
    table = replaced(table, "reason", rows, [WITHDRAWN.reason] * len(rows))
    return replaced(table, "detail", rows, list(details.values()))


def _present_input(row: dict[str, Any], flags: CloudFlags) -> InputState:
    """A row that was never transcribed has no hash yet, by which to know its audio under another path."""
    location = unpacked(row["kept_audio"] or row["location"])
    if (state := source_state(location, flags)) and (digest := content_hash(location, flags)):
        return state | InputState(sha256=digest)
    return {}


def _overlapping(withdrawn: list[Record], start_s: float, end_s: float) -> Iterator[Record]:
    """Yield the withdrawn records of a source whose excerpt overlaps this one by 2 s, or by half of either."""
    for record in withdrawn:
        other = record.measures["withdrawal"]
        other_end_s = other["end_s"] or math.inf
        shared_s = min(end_s, other_end_s) - max(start_s, other["start_s"])
        if shared_s >= min(_LEAST_OVERLAP_S, (end_s - start_s) / 2, (other_end_s - other["start_s"]) / 2):
            yield record
