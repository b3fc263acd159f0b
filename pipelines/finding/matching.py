"""Score how well a search result matches a work, by GiantMIDI's rule and by a stricter one."""

import difflib
import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

ACCEPTED_FROM = 0.5

_LETTERS = str.maketrans(
    {
        "ł": "l",
        "ø": "o",
        "đ": "d",
        "æ": "ae",
        "œ": "oe",
        "♭": " flat ",
        "♯": " sharp ",
        "№": " no ",
        "°": "o",
        "#": " no ",
    }
)
_SMALL_WORDS = frozenset(
    "a an and d de del der des di die du e en et for fur i in l la le les of on or pour the to und y".split()
)
_SYNONYMS = {
    "opus": "op",
    "oeuvre": "op",
    "kv": "k",
    "nr": "no",
    "nbr": "no",
    "num": "no",
    "number": "no",
    "n": "no",
    "mov": "mvt",
    "movt": "mvt",
    "movement": "mvt",
    "satz": "mvt",
} | {word: str(number) for number, word in enumerate("two three four five six seven eight nine ten".split(), 2)}
_CATALOGUES = "op no mvt book bwv k d s hob hwv rv woo twv wwv wab wq l b h sz bb jw cd m z".split()
_NUMBERED = re.compile(rf"\b({'|'.join(_CATALOGUES)}) ((?:[ivx]+[a-z]? )?\d+)(?: to (\d+))?")
_ORDINALS = {
    "1st": 1,
    "first": 1,
    "2nd": 2,
    "second": 2,
    "3rd": 3,
    "third": 3,
    "4th": 4,
    "fourth": 4,
    "5th": 5,
    "fifth": 5,
}
_ROMAN = {numeral: number for number, numeral in enumerate("i ii iii iv v vi vii viii ix x xi xii".split(), 1)}
_KEY = re.compile(r"\bin ([a-g](?: flat| sharp)? (?:major|minor))\b")
_UNWANTED = {
    "tutorial": r"tutorial|how to play|lessons?|master ?class|learn to play|"
    r"easy (piano|version)|slow (tempo|version)|analysis|karaoke",
    "synthesised": r"synthesia|midi|musescore|noteperformer|synth\w*|vsti?|8 bit|"
    r"music box|computer generated|virtual piano",
    "compilation": r"best of|greatest hits|compilation|playlist|full album|\d+ hours?|for (studying|sleep\w*)|relaxing",
}
# Words that follow a performer's name, and are no surname.
_AFTER_A_NAME = re.compile(r"\(.*?\)|\b(?:(?:forte)?pianos?|pianoforte|pianist|klavier|jr|sr)\b\.?", re.IGNORECASE)
_LONGEST_S = 3300
_SHORTEST_S = 15
_SHORTEST_FUZZY_NAME = 6


@dataclass(frozen=True)
class Work:
    """A piece to search for: its composer's names, its title and, if only one will do, its performer."""

    firstname: str
    surname: str
    music: str
    performer: str = ""

    @property
    def query(self) -> str:
        """The text to search for."""
        work = f"{self.firstname} {self.surname}, {self.music}".strip(" ,")
        return f"{work}, {self.performer}" if self.performer else work


class Match(NamedTuple):
    """A score from 0 to 1, and the reasons to reject the result."""

    score: float
    objections: list[str]


def similarity(work: Work, title: str) -> float:
    """Return GiantMIDI's measure: the share of the words of "surname, music" that `title` has."""
    words, found = (re.findall(r"\w+", text.lower()) for text in (f"{work.surname}, {work.music}", title))
    return sum(word in found for word in words) / max(1, len(words))


def judge(work: Work, title: str, duration_s: float | None = None, uploader: str = "", description: str = "") -> Match:
    """Score a search result as a recording of `work`. Any objection keeps the score under `ACCEPTED_FROM`."""
    wanted, found = _plain(work.music), _plain(title)
    ours, theirs = _numbers(wanted, work.music), _numbers(found, title)
    objections = [f"another {kind} number" for kind in ours if kind in theirs and not ours[kind] & theirs[kind]]
    objections += [
        name
        for name, words in _UNWANTED.items()
        if re.search(rf"\b({words})\b", found) and not re.search(rf"\b({words})\b", wanted)
    ]
    our_keys, their_keys = set(_KEY.findall(wanted)), set(_KEY.findall(found))
    if our_keys and their_keys and not our_keys & their_keys:
        objections.append("another key")
    if duration_s and not _SHORTEST_S <= duration_s <= _LONGEST_S:
        objections.append("too long" if duration_s > _LONGEST_S else "too short")
    if work.performer and not _names_performer(work.performer, f"{title} {description}", uploader):
        objections.append("the performer is not named")

    words = [word for word in wanted.split() if word not in _SMALL_WORDS and word not in _CATALOGUES] or wanted.split()
    title_share = _share(words, found.split())
    # A catalogue number identifies a work better than its title does, which may be in another language.
    is_catalogued = any(ours[kind] & theirs.get(kind, set()) for kind in ours.keys() - {"no", "mvt", "book"})
    others = _KEY.sub("", _plain(f"{title} {uploader}")).split()
    has_composer = any(
        difflib.get_close_matches(word, others, cutoff=0.8)
        for word in _plain(work.surname).split()
        if word not in _SMALL_WORDS
    )
    if not has_composer and not is_catalogued and _starts_with_another_name(title, wanted, work.performer):
        objections.append("another composer")

    if is_catalogued and (has_composer or title_share > 0.5):
        score = 0.6 + 0.4 * title_share
    else:
        score = title_share if has_composer else title_share**1.5
    if not has_composer:
        # Recordings from labels often name only the work. With a short title and no number, it may be anyone's.
        score *= 0.8 if is_catalogued else min(0.7, 0.25 + 0.15 * len(words))
    if {"no", "mvt"} & (theirs.keys() - ours.keys()):
        score *= 0.9  # A whole set is better than one of its pieces.
    if objections:
        score *= 0.3
    return Match(round(score, 3), objections)


def _names_performer(performers: str, text: str, uploader: str) -> bool:
    """Whether the surname of any of the performers is in the text, or in the uploader's name."""
    words = _plain(f"{text} {uploader}").split()
    for performer in re.split(r"[;&/]| and ", _AFTER_A_NAME.sub("", performers)):
        for name in performer.split(","):
            surname = (_plain(name).split() or [""])[-1]
            if len(surname) < _SHORTEST_FUZZY_NAME and surname.isascii():
                is_named = surname in words
            else:
                # Channels run names together, and so does Chinese or Japanese text. Transliterations differ.
                is_named = any(surname in word for word in words) or bool(
                    difflib.get_close_matches(surname, words, cutoff=0.85)
                )
            if is_named:
                return True
            if len(name.split()) == 1:
                break  # "Argerich, Martha": the rest is a first name.
    return False


def _starts_with_another_name(title: str, wanted: str, performer: str) -> bool:
    """As in "Chopin: Waltz", where the words before the mark name neither the work nor its performer."""
    lead = re.match(r"\W*((?:[^\W\d][\w.'-]* ?){1,4}?) *(?:[:,/]| [-\u2013\u2014] )", title)
    if not lead or (performer and _names_performer(performer, lead[1], "")):
        return False
    return not _share([word for word in _plain(lead[1]).split() if word not in _SMALL_WORDS], wanted.split())


def _plain(text: str) -> str:
    letters = unicodedata.normalize("NFKD", re.sub(r"(?<=\b[a-g])#", " sharp", text.casefold()).translate(_LETTERS))
    text = "".join(letter for letter in letters if not unicodedata.combining(letter))
    text = re.sub(r"(?<=\d)[-\u2013](?=\d)", " to ", text)
    words = re.findall(r"\d+(?:st|nd|rd|th)\b|\d+|[^\W\d_]+", text)
    return " ".join(_SYNONYMS.get(word, word) for word in words)


def _numbers(plain: str, original: str) -> dict[str, set[str]]:
    """The numbers that follow each catalogue's name, with movements however they are written."""
    numbers: dict[str, set[str]] = defaultdict(set)
    for kind, first, last in _NUMBERED.findall(plain):
        is_range = last and first.isdigit() and 0 < int(last) - int(first) < 200
        numbers[kind] |= set(map(str, range(int(first), int(last) + 1))) if is_range else {first.lstrip("0")}
    movements = [_ORDINALS.get(word) for word in re.findall(r"(\w+) mvt\b", plain)]
    movements += map(
        _ROMAN.get, re.findall(r"\bmvt ([ivx]+)\b", plain) + re.findall(r"[:,(\-\u2013] *([ivx]+)\. ", original.lower())
    )
    if any(movements):
        numbers["mvt"] |= {str(number) for number in movements if number}
    return dict(numbers)


def _share(words: list[str], found: list[str]) -> float:
    """Long words may differ in their endings, as Sonata and Sonate do."""
    stems = {word[:5] for word in found if len(word) >= 5}
    return sum(word in found or (len(word) >= 5 and word.isalpha() and word[:5] in stems) for word in words) / max(
        1, len(words)
    )
