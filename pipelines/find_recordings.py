"""Write a manifest from playlists, or by searching for each work of a table. Nothing is downloaded."""

from collections import Counter
from collections.abc import Sequence
from typing import Annotated

from pydantic import Field, PositiveInt
from tqdm import tqdm

from formats.config_file import validated
from formats.errors import RecordingError, UsageError
from formats.manifest.sources import is_web, parse_source
from formats.manifest.ytdlp_lists import ENTRY_COLUMNS
from formats.pages.rendering import plural
from formats.redaction import redacted
from pipelines.cli import command_line
from pipelines.cli.beam_flags import checked_beam_flags
from pipelines.corpus.summary import one_line, print_failures
from pipelines.finding.growing_manifest import GrowingManifest
from pipelines.finding.listing import DETAIL_COLUMNS, YOUTUBE, Lister, site_of
from pipelines.finding.matching import Work
from pipelines.finding.searches import SearchManifest
from pipelines.finding.works import best_results, read_works
from transforms.storage.buckets import CloudFlags
from transforms.storage.folder import StorageError, read_file
from transforms.work.options import FetchOptions

_SITE_SETTINGS = ("cookies", "proxy", "retries", "backoff_s", "max_pause_s", "download_interval_s", "stall_timeout_s")


class FindSettings(FetchOptions):
    """The flags of `find`."""

    output: str = "manifest.csv"
    """The CSV file to write, or to add to."""
    works: str | None = None
    """A table with composer and title columns, or GiantMIDI's. A performer column narrows the search."""
    search: Annotated[str, Field(pattern=r"^\w+$")] = "ytsearch"
    """The prefix of one of yt-dlp's search extractors."""
    results: PositiveInt = 5
    """How many results to judge for each work. The default grows by 2 for each further one to keep."""
    keep: PositiveInt = 1
    """How many of the best results to keep for each work."""
    encoding: str | None = None
    """The code page of a table that is not Unicode."""
    playlist: tuple[str, ...] = ()


def list_playlists(settings: FindSettings, flags: CloudFlags) -> int:
    """Add the new entries of each of `settings.playlist` to the manifest, and return the exit status."""
    manifest = GrowingManifest(
        settings.output,
        flags,
        [*ENTRY_COLUMNS, *DETAIL_COLUMNS, "playlist"],
        "playlist",
        key=lambda row: [_canonical(row.get("source") or "")],
        encoding=settings.encoding,
    )
    lister = Lister(settings, flags)
    failures: list[tuple[str, RecordingError]] = []
    for url in tqdm(settings.playlist, "Listing", unit="playlist"):
        entries: dict[object, dict[str, str]] = {}
        counts = Counter[str]()
        try:
            lister.list_into(entries, url, site_of(url), failures)
        finally:
            for entry in entries.values():
                if not entry["source"]:
                    counts[f"left out ({entry['left_out']})"] += 1
                else:
                    counts["new" if manifest.add([entry | {"playlist": redacted(url)}]) else "already there"] += 1
            manifest.save()
        tally = "".join(f", {count:,} {kind}" for kind, count in counts.items())
        tqdm.write(f"{one_line(redacted(url))}: {len(entries):,} {'entry' if len(entries) == 1 else 'entries'}{tally}")
    print(f"{settings.output} has {plural(len(manifest.rows), 'row')}.")
    print_failures((redacted(url), error.reason, error.detail) for url, error in failures)
    if failures:
        print("  Those lists are incomplete. What was listed is kept, and the same command adds the rest.")
    return command_line.FINISHED_WITH_FAILURES if failures else command_line.FINISHED


def _canonical(source: str) -> str:
    try:
        return parse_source(source, "/").canonical if source else ""
    except RecordingError:
        return source


def search_works(settings: FindSettings, location: str, flags: CloudFlags) -> int:
    """Search for the works of the table at `location` that the manifest lacks, and return the exit status."""
    try:
        table = read_works(read_file(location, flags), settings.encoding)
    except FileNotFoundError as error:
        raise UsageError(f"No such table of works: {location}") from error
    except StorageError:
        raise
    except UsageError as error:
        raise UsageError(f"Cannot use {location}: {error}") from error
    found = SearchManifest(settings.output, flags, table, settings.encoding)
    lister = Lister(settings, flags)
    todo = [search for search in found.searches if found.needs_search(search, settings.keep)]
    failures = []
    try:
        for search in tqdm(todo, "Searching", unit="work", disable=not todo):
            try:
                found.add_results(search, _search(search.work, settings, lister), settings.keep)
            except RecordingError as error:
                failures.append((search.work.query, error.reason, error.detail))
                found.add_failure(search, f"{error.reason}: {error.detail}")
            found.manifest.save(only_if_due=True)
    finally:
        found.manifest.save()
    counts = Counter(search.status for search in found.searches)
    print(
        f"{settings.output}: {plural(len(found.searches), 'work')}, {len(todo):,} searched in this run; "
        + ", ".join(f"{count:,} {status}" for status, count in counts.items())
        + f". It has {plural(len(found.manifest.rows), 'row')}."
    )
    print_failures(failures)
    if failures:
        print("  The same command tries those again.")
    return command_line.FINISHED_WITH_FAILURES if failures else command_line.FINISHED


def _search(work: Work, settings: FindSettings, lister: Lister) -> list[dict[str, str]]:
    results: dict[object, dict[str, str]] = {}
    site = YOUTUBE if settings.search.startswith("yt") else f"//{settings.search}"
    # Some results are rejected, so keeping several needs more than that many to choose from.
    count = settings.results if "results" in settings.model_fields_set else settings.results + 2 * (settings.keep - 1)
    try:
        lister.list_into(results, f"{settings.search}{count}:{work.query}", site)
    except RecordingError as error:
        if "nsupported url" in error.detail.lower():
            raise UsageError(f"yt-dlp has no search extractor with the prefix {settings.search!r}.") from error
        raise
    return best_results(work, results.values(), settings.keep)


def _find(argv: Sequence[str] | None) -> int:
    parser = command_line.Parser("find", __doc__)
    parser.add_argument(
        "--playlist", action="append", default=[], metavar="URL", help="A playlist, channel, album or feed. Repeatable."
    )
    parser.add_settings("find", FindSettings, ["works", "output", "search", "results", "keep", "encoding"])
    parser.add_settings("as for downloads", FindSettings, _SITE_SETTINGS)
    given, rest = parser.split(argv)
    flags, settings = tuple(checked_beam_flags({}, rest, parser.spellings)), validated(FindSettings, given)
    if bool(settings.works) == bool(settings.playlist):
        parser.error("Give either --works TABLE or --playlist URL")
    if settings.playlist and "keep" in given:
        parser.error("--keep is for --works; a playlist is listed whole")
    if "results" in given and settings.keep > settings.results:
        parser.error(f"--keep {settings.keep} needs at least as many --results")
    if not settings.output.lower().endswith(".csv"):
        parser.error("--output must be a .csv file")
    if other := next((url for url in settings.playlist if not is_web(url)), None):
        parser.error(f"--playlist {redacted(other)!r} does not start with http:// or https://")
    return search_works(settings, settings.works, flags) if settings.works else list_playlists(settings, flags)


def main(argv: Sequence[str] | None = None) -> int:
    """Run `find` with the arguments `argv`, and return the exit status."""
    return command_line.exit_status(lambda: _find(argv))


if __name__ == "__main__":
    command_line.run_as_program(main)
