"""What a transcription run prints."""

import re
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import pyarrow as pa

from formats.corpus.info import CorpusInfo
from formats.corpus.records import PERMANENT_REASONS
from formats.pages.corpus_report import REPORT
from formats.table.cells import clock
from pipelines.cli.command_line import FINISHED, FINISHED_WITH_FAILURES
from pipelines.corpus.plan import Entry
from transforms.storage.folder import Folder

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def one_line(text: str) -> str:
    """A title must not break a line of output, or steer the terminal."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def print_plan(entries: Sequence[Entry], folder: Folder) -> int:
    sys.stdout.writelines(f"{entry.id}\t{one_line(entry.row.source.shown)}\t{entry.state}\n" for entry in entries)
    sys.stdout.flush()
    states = Counter(entry.state for entry in entries)
    print(
        f"{len(entries):,} rows: {states['todo']:,} todo, {states['done']:,} done, {states['skipped']:,} skipped",
        file=sys.stderr,
    )
    for entry in entries:
        if entry.row.verdict and entry.row.verdict.status == "failed":
            print(f"{entry.id} cannot be done: {one_line(entry.row.verdict.detail)}", file=sys.stderr)
    if folder.is_remote:
        print(f"--plan contacts nothing, so rows that are finished in {folder.root} show as todo.", file=sys.stderr)
    return FINISHED


def print_failures(failures: Iterable[tuple[str, str, str]], shown: int = 3) -> None:
    """From (id, reason, detail): a count and the first few for each reason."""
    by_reason = defaultdict(list)
    for name, reason, detail in failures:
        by_reason[reason].append(f"{name}: {detail}")
    for reason, lines in sorted(by_reason.items(), key=lambda item: -len(item[1])):
        print(f"  {len(lines):,} failed as {reason}" + (f", the first {shown}" if len(lines) > shown else ""))
        for line in lines[:shown]:
            print(f"    {one_line(line)}")


def print_corpus_summary(
    table: pa.Table, entries: Sequence[Entry], folder: Folder, info: CorpusInfo, seconds: float
) -> int:
    """Returns the exit status, which concerns only the rows that this run was asked for."""
    rows = table.select(["id", "status", "reason", "detail", "duration_s", "note_count", "flags"]).to_pylist()
    statuses, done = Counter(row["status"] for row in rows), [row for row in rows if row["status"] == "done"]
    print(f"Corpus in {folder.root}, made with {info.model}")
    print(
        f"  {len(rows):,} rows: {statuses['done']:,} done, {statuses['failed']:,} failed, "
        f"{statuses['skipped']:,} skipped"
    )
    print(
        f"  {clock(sum(row['duration_s'] for row in done))} of audio, {sum(row['note_count'] for row in done):,} notes"
    )
    new = [
        row["duration_s"] for row, entry in zip(rows, entries, strict=True) if entry.task and row["status"] == "done"
    ]
    if new:
        print(
            f"  This run: {len(new):,} transcribed, "
            f"{clock(sum(new))} of audio in {clock(seconds)} ({sum(new) / seconds:.1f}x real time)"
        )
    else:
        print("  This run: nothing new was transcribed")
    if flags := Counter(flag for row in done for flag in row["flags"]):
        print("  Flagged: " + ", ".join(f"{count:,} {flag}" for flag, count in flags.most_common()))
    failed = [
        (row, entry) for row, entry in zip(rows, entries, strict=True) if entry.in_range and row["status"] == "failed"
    ]
    print_failures((row["id"], row["reason"], row["detail"]) for row, _ in failed)
    if retried := sum(row["reason"] not in PERMANENT_REASONS and not entry.row.verdict for row, entry in failed):
        print(f"  The same command tries {retried:,} of those again.")
    print(f"  Report: {folder.path(REPORT)}")
    return FINISHED_WITH_FAILURES if failed else FINISHED
