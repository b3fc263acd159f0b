"""Guess the code page of text that is not Unicode."""

import contextlib
import itertools
import re
import unicodedata

from formats.table.delimited import CODE_PAGES

_USUAL_SIGNS = "\u2018\u2019\u201c\u201d\u201e\u2013\u2014\u2026\xab\xbb\xb0\xa9\xb7\xa1\xbf\xa0"


def likeliest_code_page(data: bytes) -> str | None:
    """Return the code page under which the text looks most like words, or None if none can decode it.

    Of equals, the more common one wins. Libraries that detect encodings need more text than a few titles.
    """
    sample = b" ".join(match[0] for match in itertools.islice(re.finditer(rb"[A-Za-z]*[\x80-\xff]\S*", data), 2000))
    oddities: dict[str, float] = {}
    for page in CODE_PAGES:
        with contextlib.suppress(UnicodeDecodeError):
            data.decode(page)
            oddities[page] = sum(map(_oddity, sample.decode(page, "replace").split())) + len(oddities) / 100
    return min(oddities, key=oddities.__getitem__, default=None)


def _oddity(word: str) -> float:
    foreign = [letter for letter in word if not letter.isascii()]
    scripts = {unicodedata.name(letter, "?").split()[0] for letter in word if letter.isalpha()}
    signs = sum(not letter.isalpha() and letter not in _USUAL_SIGNS for letter in foreign)
    is_all_accents = scripts == {"LATIN"} and re.search(r"[^\x00-\x7f]{3}", word) is not None
    has_inner_capital = not word.isupper() and any(
        a.isalpha() and b.isupper() and not (a + b).isascii() for a, b in itertools.pairwise(word)
    )
    has_inner_sign = any(
        not b.isalpha() and not b.isascii() and b not in "\u2019\u2013\u2014" and a.isalpha() and c.isalpha()
        for a, b, c in zip(word, word[1:], word[2:], strict=False)
    )
    is_mixed = "LATIN" in scripts and len(scripts) > 1
    return signs + 2 * is_all_accents + has_inner_capital + has_inner_sign + is_mixed + ("HALFWIDTH" in scripts)
