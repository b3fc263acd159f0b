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
_NUMBERING = re.compile(r"[\W_]*((no|nr|op|mvt|mov|movement|part|pt|take|var)?[\W_]*\d+[a-z]?|[ivx]+|[a-z])([\W_].*)?")


@dataclass
class Pairing:
    """The outcome for each path that was looked up. One with no candidate is in neither mapping."""

    pairs: dict[str, str] = field(default_factory=dict)
    doubts: dict[str, list[str]] = field(default_factory=dict)
    """The candidates, where there are several, or where the only one may belong to another piece."""


class _Name(NamedTuple):
    folders: tuple[str, ...]
    stem: str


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
    names, other_names = _names(paths), _names(list(by_path.values()))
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
            (-len(stem), _folder_distance(names[path].folders, name.folders), path, affix)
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


def _names(paths: Collection[str]) -> dict[str, _Name]:
    """A folder that every path has, or that is named after a kind of file, does not tell pieces apart."""
    parts = {path: unicodedata.normalize("NFC", path).casefold().split("/") for path in paths}
    uses = Counter(folder for own in parts.values() for folder in set(own[:-1]))
    names = {}
    for path, (*folders, file) in parts.items():
        stem = posixpath.splitext(file)[0]
        if is_media(stem):  # As in x.wav.mid.
            stem = posixpath.splitext(stem)[0]
        kept = (folder for folder in folders if uses[folder] < len(parts) and not _KIND.fullmatch(folder))
        names[path] = _Name(tuple(kept), stem)
    return names


def _stems_within(stem: str) -> Iterator[tuple[str, str]]:
    """The stem, and each way to take whole words off one of its ends, with the words taken."""
    yield stem, ""
    for gap in _SEPARATOR.finditer(stem):
        for place in range(gap.start(), gap.end()):
            yield stem[:place], stem[place:]
            yield stem[place + 1 :], stem[: place + 1]


def _folder_distance(ours: tuple[str, ...], theirs: tuple[str, ...]) -> int:
    if ours == theirs:
        return 0
    shorter, longer = sorted((ours, theirs), key=len)
    remaining = iter(longer)
    return 1 if all(folder in remaining for folder in shorter) else _DOUBTFUL


def _affix_rank(affix: str, uses: Mapping[str, int], path_count: int) -> int:
    """`x_2.mid` and `x_coda_basic_pitch.mid` may be other pieces than `x`, unless every piece has such a file."""
    if not affix:
        return 0
    extends_another = any(affix[gap.start() :] in uses for gap in _SEPARATOR.finditer(affix) if gap.start())
    is_universal = uses[affix] == path_count > 1
    return _DOUBTFUL if (extends_another or _NUMBERING.fullmatch(affix)) and not is_universal else 1
