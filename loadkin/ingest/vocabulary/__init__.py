"""What the words in headings, labels and dates mean. Each language is a TOML file here, and `en.toml` explains them."""

import re
import tomllib
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from importlib.resources import files

UNSPACED = "\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"
"""The letters of Japanese, Chinese and Korean, whose headings have no spaces between their words."""
_SPACED_LETTER = rf"[^\W{UNSPACED}]"


def without_accents(text: str) -> str:
    """Removes accents, and also turns wide letters, and signs such as ℃, into the usual ones."""
    if text.isascii():
        return text
    letters = "".join(char for char in unicodedata.normalize("NFKD", text) if not unicodedata.combining(char))
    return unicodedata.normalize("NFC", letters)


def _load() -> dict[str, dict[str, list[str]]]:
    sections: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for file in sorted(files(__name__).iterdir(), key=lambda file: file.name):
        if file.name.endswith(".toml"):
            for section, entries in tomllib.loads(file.read_text(encoding="utf-8")).items():
                for key, patterns in entries.items():
                    sections[section][key] += without_accents(patterns).split()
    return {section: dict(entries) for section, entries in sections.items()}


def _any_of(patterns: Iterable[str]) -> str:
    return "|".join(sorted(dict.fromkeys(patterns), key=len, reverse=True)).replace("_", " ")


_SECTIONS = _load()
_WORDS = {concept: re.compile(_any_of(patterns)) for concept, patterns in _SECTIONS["words"].items()}
_ENTRIES = [pattern for name in ("words", "units") for patterns in _SECTIONS[name].values() for pattern in patterns]
_PHRASE = re.compile(rf"\b(?:{_any_of(p for patterns in _SECTIONS['words'].values() for p in patterns if '_' in p)})\b")
# A single character is a word only where it stands alone, since it is also a part of many names.
_UNSPACED_WORD = re.compile(_any_of(pattern for pattern in _ENTRIES if re.fullmatch(f"[{UNSPACED}]{{2,}}", pattern)))

HEADINGS = {name: re.compile(_any_of(patterns)) for name, patterns in _SECTIONS["headings"].items()}
"""Patterns that match a whole heading."""
WEATHER = {
    name: re.compile(rf"(?<!{_SPACED_LETTER})(?:{_any_of(patterns)})(?!{_SPACED_LETTER})")
    for name, patterns in _SECTIONS["weather"].items()
}
"""Patterns that are searched for within a heading."""
UNIT_SPELLINGS = {name: _any_of(patterns) for name, patterns in _SECTIONS["units"].items()}
MULTIPLIERS = {float(factor): _any_of(patterns) for factor, patterns in _SECTIONS["multipliers"].items()}
MONTH_NAME = re.compile("|".join(f"(?P<m{month}>{_any_of(names)})" for month, names in _SECTIONS["months"].items()))


def with_words_marked(plain: str) -> str:
    """Parts the known words of an unspaced script from the rest, and joins each known phrase with underscores."""
    parted = plain if plain.isascii() else " ".join(_UNSPACED_WORD.sub(r" \g<0> ", plain).split())
    return _PHRASE.sub(lambda phrase: phrase[0].replace(" ", "_"), parted)


def known_letters(text: str) -> int:
    """How many letters beyond ASCII stand in words of the vocabulary."""
    count = 0
    for run in set(re.findall(rf"[{UNSPACED}]+|[^\W\d_{UNSPACED}]+", text.casefold())):
        if not run.isascii():
            word = without_accents(run)
            if len(word) > 1 and (concepts_of(word) or any(each.fullmatch(word) for each in HEADINGS.values())):
                count += sum(not letter.isascii() for letter in run)
            else:
                count += sum(map(len, _UNSPACED_WORD.findall(word)))
    return count


@lru_cache(maxsize=65_536)
def concepts_of(word: str) -> frozenset[str]:
    return frozenset(concept for concept, pattern in _WORDS.items() if pattern.fullmatch(word.replace("_", " ")))
