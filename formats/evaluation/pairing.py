"""Pair files by name: recordings with their reference MIDI, and references with another tool's transcriptions."""

import posixpath
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from formats.audio.media_files import is_media

# Folder names that say what kind of file they hold, not which pieces.
_KIND = re.compile(
    r"(audio|wave?|flac|mp3|ogg|m4a|video|recording|sound|midi?|label|annotation|reference|ref|gt|ground.?truth)s?"
    r"([\W_]?files)?"
)
# The rank of a match that is named to the user, but never used.
_DOUBTFUL = 2
_SEPARATOR = re.compile(r"[\W_]+")
_NUMBERING = re.compile(
    r"[\W_]*((no|nr|op|mvt|mov|movement|part|pt|take|var)?[\W_]*\d+([a-z]|st|nd|rd|th)?|[ivx]+|[a-z])([\W_].*)?"
)
_TOOL_WORDS = re.compile(
    r"([\W_]|basic|pitch|transkun|kong|bytedance|magenta|onsets|and|frames|oaf|mt3|omnizart|hft|amt|compact|piano|midi"
    r"|transcri(bed|ption)|pred(icted|iction)?|est(imated?)?|out(put)?|converted|model|v\d+)+"
)


@dataclass
class Pairing:
    """The outcome for each path that was looked up. One with no candidate is in neither mapping."""

    pairs: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, list[str]] = field(default_factory=dict)
    """The candidates, where there are several, or where the only one may belong to another piece."""


class _Name(NamedTuple):
    folders: tuple[str, ...]
    stem: str
    has_shared_folder: bool
    """A folder that every path on its side has was left out of `folders`."""


def pair_files(paths: Collection[str], others: Collection[str], allows_affixes: bool = False) -> Pairing:
    """Find among `others` the partner of each of `paths`. All are relative paths with forward slashes.

    The first rule that gives a candidate decides:

    1. The same path, but for the suffix.
    2. The same name, in any letter case. Folders such as `audio/` and `midi/` are ignored, and one side may be flatter.
    3. With `allows_affixes`, the same with words added to the other's name, as in `x_basic_pitch.mid`.
    """
    # Of x.mid and x.midi, the shorter suffix wins.
    by_path = {posixpath.splitext(other)[0]: other for other in sorted(others, key=lambda each: (-len(each), each))}
    result = Pairing({path: by_path[stem] for path in paths if (stem := posixpath.splitext(path)[0]) in by_path})
    names, other_names = _names(paths, others), _names(list(by_path.values()), paths)
    by_stem = defaultdict(list)
    for path, name in names.items():
        by_stem[name.stem].append(path)

    # Each other file is a candidate only for the paths that it fits best: x_2_tool.mid for x_2, and not for x.
    claims: dict[str, list[tuple[int, str, str]]] = defaultdict(list)
    contested = set()
    taken = set(result.pairs.values())
    for other, name in other_names.items():
        if other in taken:
            continue
        fits = [
            (-len(stem), _folder_distance(names[path], name), path, affix)
            for stem, affix in (_stems_within(name.stem) if allows_affixes else [(name.stem, "")])
            for path in by_stem.get(stem, ())
        ]
        best_fit = min(fits)[:2] if fits else None
        best = [fit for fit in fits if fit[:2] == best_fit]
        if len({names[path] for _, _, path, _ in best}) > 1:
            contested.add(other)
        for _, distance, path, affix in best:
            claims[path].append((distance, affix, other))

    affix_uses = Counter(affix for own in claims.values() for affix in {affix for _, affix, _ in own})
    for path, own in claims.items():
        if path in result.pairs:
            continue
        ranks = {}
        for distance, affix, other in own:
            affix_rank = _affix_rank(affix, affix_uses, len(names))
            ranks[other] = (_DOUBTFUL in (distance, affix_rank), affix_rank, distance)
        best_rank = min(ranks.values())
        candidates = sorted(other for other, rank in ranks.items() if rank == best_rank)
        if len(candidates) > 1 or best_rank[0] or candidates[0] in contested:
            result.doubts[path] = candidates
        else:
            result.pairs[path] = candidates[0]
    return result


def derived_files(paths: Collection[str], others: Collection[str]) -> set[str]:
    """Those of `others` that are named like a transcription of a different one of `paths`, such as `x_tool.mid`."""
    stems = defaultdict(set)
    for path in paths:
        stems[_stem(path)].add(path)
    return {
        other
        for other in others
        for stem, affix in _stems_within(_stem(other))
        if stems.get(stem, set()) - {other} and not _NUMBERING.fullmatch(affix)
    }


def added_words(path: str, other: str) -> str:
    """What the name of `other` adds to that of `path`, in lower case."""
    return _stem(other).replace(_stem(path), "", 1)


def _folded(path: str) -> str:
    return unicodedata.normalize("NFC", path).casefold()


def _stem(path: str) -> str:
    stem = posixpath.splitext(posixpath.basename(_folded(path)))[0]
    return posixpath.splitext(stem)[0] if is_media(stem) else stem  # As in x.wav.mid.


def _names(paths: Collection[str], opposite: Collection[str]) -> dict[str, _Name]:
    """A folder does not tell pieces apart if it is named after a kind of file, or holds this whole side alone."""
    folders = {path: [each for each in _folded(path).split("/")[:-1] if not _KIND.fullmatch(each)] for path in paths}
    uses = Counter(folder for own in folders.values() for folder in set(own))
    shared = {folder for folder, count in uses.items() if count == len(folders)}
    shared -= {folder for path in opposite for folder in _folded(path).split("/")[:-1]}
    return {
        path: _Name(tuple(folder for folder in own if folder not in shared), _stem(path), bool(shared))
        for path, own in folders.items()
    }


def _stems_within(stem: str) -> Iterator[tuple[str, str]]:
    """The stem, and each way to take whole words off one of its ends, with the words taken."""
    yield stem, ""
    for gap in _SEPARATOR.finditer(stem):
        for place in range(gap.start(), gap.end()):
            yield stem[:place], stem[place:]
            yield stem[place + 1 :], stem[: place + 1]


def _folder_distance(ours: _Name, theirs: _Name) -> int:
    if ours.folders == theirs.folders:
        return 0
    flatter, deeper = sorted((ours, theirs), key=lambda name: len(name.folders))
    remaining = iter(deeper.folders)
    is_within = all(folder in remaining for folder in flatter.folders)
    # The shared folder may be a composer's, and the deeper side's extra one another composer's.
    return 1 if is_within and not flatter.has_shared_folder else _DOUBTFUL


def _affix_rank(affix: str, uses: Mapping[str, int], path_count: int) -> int:
    """`x_2.mid`, `x_and_fugue.mid` and `x_coda_basic_pitch.mid` may be other pieces than `x`."""
    if not affix:
        return 0
    if uses[affix] == path_count > 1:
        return 1
    if _TOOL_WORDS.fullmatch(affix):
        return 1
    extends_another = any(affix[gap.start() :] in uses for gap in _SEPARATOR.finditer(affix) if gap.start())
    is_rare = uses[affix] == 1 and path_count > 1
    return _DOUBTFUL if extends_another or is_rare or _NUMBERING.fullmatch(affix) else 1
