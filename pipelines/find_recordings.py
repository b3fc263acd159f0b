"""Write a manifest from playlists, or by searching for each work of a table. Nothing is downloaded."""

from collections import Counter
from collections.abc import Sequence
from typing import Annotated

from pydantic import Field, PositiveInt
from tqdm import tqdm

from formats.config_file import validated
from formats.errors import RecordingError, UsageError
from formats.manifest.sources import is_web, is_youtube_url, parse_source
from formats.manifest.ytdlp_lists import ENTRY_COLUMNS
from formats.redaction import redacted
from pipelines.cli import command_line
from pipelines.cli.beam_flags import checked_beam_flags
from pipelines.corpus.summary import one_line, print_failures
from pipelines.finding.growing_manifest import GrowingManifest
from pipelines.finding.listing import Lister
from pipelines.finding.matching import Work
from pipelines.finding.works import FOUND_COLUMNS, best_result, each_work, kept_columns, read_works
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import StorageError, read_file
from transforms.work.options import FetchOptions

_YOUTUBE = "https://www.youtube.com/"
_SITE_SETTINGS = ("cookies", "proxy", "retries", "backoff_s", "download_interval_s", "stall_timeout_s")


class FindSettings(FetchOptions):
    output: str = "manifest.csv"
    """The CSV file to write, or to add to."""
    works: str | None = None
    """A table with composer and title columns, or GiantMIDI's."""
    search: Annotated[str, Field(pattern=r"^\w+$")] = "ytsearch"
    """The prefix of one of yt-dlp's search extractors."""
    results: PositiveInt = 5
    """How many results to judge for each work."""
    encoding: str | None = None
    """The code page of a table that is not Unicode."""
    playlist: tuple[str, ...] = ()


def list_playlists(settings: FindSettings, flags: CloudFlags) -> int:
    manifest = GrowingManifest(settings.output, flags, [*ENTRY_COLUMNS, "playlist"], "playlist")
    lister, known, failures = (
        Lister(settings, flags),
        {_canonical(row.get("source") or "") for row in manifest.rows},
        [],
    )
    for url in tqdm(settings.playlist, "Listing", unit="playlist"):
        entries: dict[object, dict[str, str]] = {}
        try:
            lister.list_into(entries, url, _YOUTUBE if is_youtube_url(url) or "youtube.com/" in url else url)
        except RecordingError as error:
            failures.append((redacted(url), error.reason, error.detail))
        finally:
            counts = Counter[str]()
            for entry in entries.values():
                identity = _canonical(entry["source"])
                counts[
                    kind := "without an address" if not identity else "already there" if identity in known else "new"
                ] += 1
                if kind == "new":
                    known.add(identity)
                    manifest.rows.append(entry | {"playlist": redacted(url)})
            manifest.save()
        tally = "".join(f", {count:,} {kind}" for kind, count in counts.items())
        tqdm.write(f"{one_line(redacted(url))}: {len(entries):,} entries{tally}")
    print(f"{settings.output} has {len(manifest.rows):,} rows.")
    print_failures(failures)
    return command_line.FINISHED_WITH_FAILURES if failures else command_line.FINISHED


def _canonical(source: str) -> str:
    try:
        return parse_source(source, "/").canonical if source else ""
    except RecordingError:
        return source


def search_works(settings: FindSettings, location: str, flags: CloudFlags) -> int:
    try:
        table = read_works(read_file(location, flags), settings.encoding)
    except FileNotFoundError as error:
        raise UsageError(f"No such table of works: {location}") from error
    except StorageError:
        raise
    except UsageError as error:
        raise UsageError(f"Cannot use {location}: {error}") from error
    manifest = GrowingManifest(settings.output, flags, [*kept_columns(table), *FOUND_COLUMNS], "search_query")
    lister, rows = Lister(settings, flags), _rows_for(list(each_work(table)), manifest)
    todo = [(work, row) for work, row in rows if row["search_status"] in ("not_searched", "failed")]
    try:
        for work, row in tqdm(todo, "Searching", unit="work", disable=not todo):
            row |= {"search_detail": ""} | _search(work, settings, lister)
            manifest.save(only_if_due=True)
    finally:
        manifest.save()
    counts = Counter(row["search_status"] for _, row in rows)
    print(
        f"{settings.output}: {len(rows):,} works, {len(todo):,} searched in this run; "
        + ", ".join(f"{count:,} {status}" for status, count in counts.items())
    )
    failed = [
        (work.query, row["search_detail"].partition(": ")) for work, row in rows if row["search_status"] == "failed"
    ]
    print_failures((query, reason, detail) for query, (reason, _, detail) in failed)
    if failed:
        print("  The same command tries those again.")
    return command_line.FINISHED_WITH_FAILURES if failed else command_line.FINISHED


def _rows_for(
    works: Sequence[tuple[Work, dict[str, str]]], manifest: GrowingManifest
) -> list[tuple[Work, dict[str, str]]]:
    """Each work's row in the manifest, which is added if it is not there."""
    there: dict[str, list[dict[str, str]]] = {}
    for row in manifest.rows:
        there.setdefault(row["search_query"], []).append(row)
    rows = []
    for work, cells in works:
        if there.get(work.query):
            row = there[work.query].pop(0)
        else:
            row = cells | {"search_query": work.query, "search_status": "not_searched" if work.music else "no_title"}
            manifest.rows.append(row)
        rows.append((work, row))
    return rows


def _search(work: Work, settings: FindSettings, lister: Lister) -> dict[str, str]:
    results: dict[object, dict[str, str]] = {}
    site = _YOUTUBE if settings.search.startswith("yt") else f"//{settings.search}"
    try:
        lister.list_into(results, f"{settings.search}{settings.results}:{work.query}", site)
    except RecordingError as error:
        if "nsupported url" in error.detail.lower():
            raise UsageError(f"yt-dlp has no search extractor with the prefix {settings.search!r}.") from error
        return {"search_status": "failed", "search_detail": f"{error.reason}: {error.detail}"}
    return best_result(work, results.values())


def _find(argv: Sequence[str] | None) -> int:
    parser = command_line.Parser("find", __doc__)
    parser.add_argument(
        "--playlist", action="append", default=[], metavar="URL", help="A playlist, channel, album or feed. Repeatable."
    )
    parser.add_settings("find", FindSettings, ["works", "output", "search", "results", "encoding"])
    parser.add_settings("as for downloads", FindSettings, _SITE_SETTINGS)
    given, rest = parser.split(argv)
    flags, settings = tuple(checked_beam_flags({}, rest, parser.spellings)), validated(FindSettings, given)
    if bool(settings.works) == bool(settings.playlist):
        parser.error("Give either --works TABLE or --playlist URL")
    if not settings.output.lower().endswith(".csv"):
        parser.error("--output must be a .csv file")
    if other := next((url for url in settings.playlist if not is_web(url)), None):
        parser.error(f"--playlist {redacted(other)!r} does not start with http:// or https://")
    return search_works(settings, settings.works, flags) if settings.works else list_playlists(settings, flags)


def main(argv: Sequence[str] | None = None) -> int:
    return command_line.exit_status(lambda: _find(argv))


if __name__ == "__main__":
    command_line.run_as_program(main)
