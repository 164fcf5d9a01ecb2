"""The words of narratives, in any script. There are no stems or stop words, so any language will do.

Only a word that many deaths use, and that is not a name, can enter a vocabulary. No other word has any effect on a fit.
"""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
from scipy.sparse import csr_array

FEWEST_DEATHS = 10  # that use a word, for it to be saved or shown

# Scripts with no spaces between words are cut into overlapping pieces of about a word's length.
_PIECES = {
    2: "\u3005\u3040-\u30ff\u3400-\u9fff\U00020000-\U0003ffff",  # Chinese and Japanese
    4: "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff",  # Thai, Lao, Burmese and Khmer
}
_UNSPACED = {size: re.compile(f"[{letters}]+") for size, letters in _PIECES.items()}
_ADDRESS = re.compile(r"(?:(?<![\w.+-])[\w.+-]+@|https?://|www\.)[!-~]+", re.ASCII)
_TITLE = 3  # the most letters of a title, such as "Dr.", whose full stop ends no sentence
_PHRASE = 4  # the most words of a text, such as "Snake bite", whose first capital says nothing
_GERMAN = frozenset({"und", "hatte", "nicht", "wurde", "eine", "einen", "nach", "seit"})  # its nouns all have capitals


class _Characters(dict[int, str]):
    """For `str.translate`: letters, their marks and digits stay, a sentence's end is ".", and the rest is space."""

    def __missing__(self, code: int) -> str:
        character = chr(code)
        kind = unicodedata.category(character)
        if kind == "Cf" and character != "\u200b":  # joiners and soft hyphens stand within words
            self[code] = ""
        else:
            self[code] = character if kind[0] in "LMN" else " . " if character in ".!?\n" else " "
        return self[code]


_CHARACTERS = _Characters()


def _tokens(text: str) -> list[str]:
    """Words as they are written, numbers, and a "." for each end of a sentence."""
    text = _ADDRESS.sub(" ", unicodedata.normalize("NFKC", text)).translate(_CHARACTERS)
    if not text.isascii():
        for size, run in _UNSPACED.items():
            text = run.sub(lambda found, size=size: f" {' '.join(_pieces(found[0], size))} ", text)  # type: ignore[misc]
    return text.split()


def _pieces(run: str, size: int) -> Iterator[str]:
    return (run[start : start + size] for start in range(max(len(run) - size + 1, 1)))


def words_in(text: str) -> set[str]:
    """The different words of a text, in one letter case."""
    return {token.casefold() for token in _tokens(text)} - {"."}


def common_words(narratives: Iterable[str], private: Collection[str] = ()) -> list[str]:
    """The words that enough narratives use, sorted. Left out are names, the words of `private`, and any with a digit.

    A name has a capital within sentences at least as often as it has none, or it opens sentences and never has none.
    """
    used, small, within, opening = (Counter[str]() for _ in range(4))
    for tokens in map(_tokens, narratives):
        used.update({token.casefold() for token in tokens})
        small.update(lower := [token.casefold() for token in tokens if token.islower()])
        if not lower or not _GERMAN.isdisjoint(lower):
            continue
        is_phrase = len(tokens) - tokens.count(".") <= _PHRASE
        for earlier, last, token in zip(["", "", *tokens], [".", *tokens], tokens, strict=False):
            if token.istitle():
                opens = last == "." and not (earlier.istitle() and len(earlier) <= _TITLE)
                (opening if opens else within)[token.casefold()] += not (opens and is_phrase)
    names = {word for word in within + opening if within[word] >= small[word]}
    barred = {".", *names, *words_in(" ".join(private))}
    common = (word for word, deaths in used.items() if deaths >= FEWEST_DEATHS and word not in barred)
    return sorted(word for word in common if not any(map(str.isdigit, word)))


def uses(narratives: Iterable[str], vocabulary: Sequence[str]) -> csr_array:
    """A row for each narrative, with a 1 for each word of the vocabulary that it has, however often."""
    column = {word: index for index, word in enumerate(vocabulary)}
    rows = [sorted(column[word] for word in words_in(text) if word in column) for text in narratives]
    ends, columns = np.cumsum([0, *map(len, rows)]), np.fromiter(chain.from_iterable(rows), dtype=np.int64)
    return csr_array((np.ones(len(columns)), columns, ends), shape=(len(rows), len(vocabulary)))
