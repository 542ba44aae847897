"""What a column's heading, or a label in a row, says about its values."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache

from loadkin.ingest.tables.units import Unit, find_unit, written_multiplier
from loadkin.ingest.vocabulary import HEADINGS, UNSPACED, concepts_of, with_words_marked, without_accents

CARRIERS = ("gas", "heating", "cooling", "electricity")
NEVER_LOAD = ("money", "reactive", "electrical", "forecast", "other")
SELDOM_LOAD = ("source", "network", "ambient")
"""Their words may also be part of a name, so the rest of the table decides."""
_METER_HEADINGS = [HEADINGS[name] for name in ("meter_id", "metering_point", "meter", "premises", "group")]
_MAX_HEADING_LENGTH = 300
_LOAD_CONCEPTS = frozenset(
    {"amount", "demand", "import", "export", "generation", "supplied", "net", "running", *CARRIERS}
)
_NAME_CONCEPTS = frozenset({"tariff", "qualifier", "consumer", "absent", *SELDOM_LOAD})
# An OBIS code, such as 1-1:1.8.0: quantity (1 import, 2 export, 3 to 8 reactive), kind (8 a register), tariff.
_OBIS = re.compile(r"(?<![\d.])(?:\d+-\d+:)?([1-8])\.(8|9|29|5)\.(\d)(?:\*\d+)?(?![\d.])")
_SYMBOLS = {
    "%": " percent ",
    "€": " eur ",
    "$": " usd ",
    "£": " gbp ",
    "/": " per ",
    "+a": " import ",
    "a+": " import ",
}
# So much for each kWh, as against "Energy/kWh", which gives the unit.
_RATE = re.compile(r"(?i)(?:[(\[](?!k?w/)[^\W\d]{1,4}|\b(?:ct|kr|ore|k?g))/[kmg]wh")
# This may be a thousandth, or a million with a slip of the shift key.
_MILLI = re.compile(r"(?<![^\W_])m(W(h|atts?)?|J)(?![a-z])")
_OTHER_UNITS = {
    "electrical": re.compile(r"[(\[] ?(?:[km]?V|mA|В|А) ?[)\]]|\b[Ii]\w{0,3} ?[(\[]A[)\]]"),
    "ambient": re.compile(r"° ?[CFKС]\b|[(\[] ?(?i:°|deg ?[cf]?|m/s|km/h|mph|[cm]m|[hk]?pa|m?bar|ppm|lu?x|db) ?[)\]]"),
}


@dataclass(frozen=True)
class Heading:
    text: str
    plain: str
    """Lower-case words without accents or punctuation."""
    unit: Unit | None
    concepts: frozenset[str]
    name: str
    """The words that mean nothing known, and so may name a meter."""
    tariff: str
    """The words that mark it as one of several registers or phases that add up."""

    def says(self, *concepts: str) -> bool:
        return not self.concepts.isdisjoint(concepts)

    def matches(self, pattern: str | re.Pattern[str]) -> bool:
        return bool(re.fullmatch(pattern, self.plain))

    @property
    def is_load(self) -> bool:
        return self.unit is not None or self.says(*_LOAD_CONCEPTS)

    @property
    def is_not_load(self) -> bool:
        if self.says(*NEVER_LOAD) or (self.says("weather") and (not self.name or not self.unit)):
            return True
        return not self.name and (self.says("aside") or (self.says("calendar", "time") and not self.is_load))

    @property
    def is_of_a_grid(self) -> bool:
        """Whether its unit is MW or MWh, or larger."""
        return self.unit is not None and self.unit.kind != "volume" and self.unit.factor >= 1000

    @property
    def carrier(self) -> str | None:
        if self.says("electricity") and not self.says("gas"):
            return "electricity"
        return next((carrier for carrier in CARRIERS if carrier in self.concepts), None)

    @property
    def direction(self) -> str | None:
        return next(
            (way for way in ("export", "net", "generation", "import", "supplied") if way in self.concepts), None
        )

    @property
    def meter_rank(self) -> int | None:
        """How surely it heads a column of meter ids; 0 is the surest."""
        return _meter_rank(self.plain)


@lru_cache(maxsize=4096)
def read_heading(text: str) -> Heading:
    short = without_accents(re.sub("(?<=10)(?=[²³⁴⁶])", "^", text[:_MAX_HEADING_LENGTH]))
    multiplier, spelt = written_multiplier(_OBIS.sub(_spell_obis, short))
    spelt = re.sub(r"(?<![\w-])(-A|A-)(?![\w-])|^AS(?=[_ ])", " export ", spelt, flags=re.IGNORECASE)
    spelt = re.sub(r"[%€$£/]|\+[aA]\b|\b[aA]\+", lambda match: _SYMBOLS[match[0].lower()], spelt)
    # The letter in "Block K (W)" is no prefix of the unit.
    spelt = re.sub(r"(?i)(?<![^\W_])([kmgtu])[\s_]*[(\[]", r"\1 in (", spelt)
    words = with_words_marked(plain_words(spelt))
    unit, rest = find_unit(words)
    if unit and _MILLI.search(short):
        unit = replace(unit, is_partial=True)
    if unit and unit.name in ("W", "J", "ton") and not _is_meant_as_unit(text, words, rest):
        unit, rest = None, words
    concepts = frozenset().union(*map(concepts_of, rest.split()))
    if _RATE.search(short):
        concepts |= {"other"}
    elif unit is None:
        concepts |= {concept for concept, pattern in _OTHER_UNITS.items() if pattern.search(short)}
    # "High School (kWh)" is a name, and "High (kWh)" a tariff.
    is_named = any(_is_name(word) and "tariff" not in concepts_of(word) and not word.isdigit() for word in rest.split())
    is_load = not concepts.isdisjoint(_LOAD_CONCEPTS)
    is_tariff = "tariff" in concepts and (is_load or (unit is not None and not is_named))
    tariff = [word for word in rest.split() if "tariff" in concepts_of(word) or (is_tariff and word.isdigit())]
    tariff = tariff if is_tariff or not is_named else []
    name = [word for word in rest.split() if not (is_tariff and word in tariff) and _is_name(word)]
    unit = unit and unit.times(multiplier)
    return Heading(text, plain_words(short), unit, concepts, " ".join(name), " ".join(tariff))


def plain_words(text: str) -> str:
    text = without_accents(text)
    if not text.isascii():
        text = re.sub(f"[{UNSPACED}]+", r" \g<0> ", text)
    text = re.sub(
        r"(?i:[kmg]w(h|(?![a-z]))|kvarh?|kvah?|mmbtu|kbtu|hpa)(?![a-z])", lambda unit: _apart(text, unit), text
    )
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()))


@lru_cache(maxsize=4096)
def _meter_rank(plain: str) -> int | None:
    return next((rank for rank, pattern in enumerate(_METER_HEADINGS) if pattern.fullmatch(plain)), None)


def _is_name(word: str) -> bool:
    return concepts_of(word) <= _NAME_CONCEPTS


def _apart(text: str, unit: re.Match[str]) -> str:
    """Keeps `kWh` in one piece, and parts it from the word before in `consumptionKWh`."""
    inside_word = text[: unit.start()][-1:].isalpha() and (unit[0].islower() or text[unit.start() - 1].isupper())
    return unit[0].lower() if inside_word and unit[0].islower() else unit[0] if inside_word else f" {unit[0].lower()} "


def _is_meant_as_unit(text: str, words: str, rest: str) -> bool:
    """A lone W or J may as well name a building."""
    bracketed = re.search(r"[(\[]\s*(in )?(w|j|tons?)\s*[)\]]", text, re.IGNORECASE)
    unnamed = all(concepts_of(word) - (_NAME_CONCEPTS - {"tariff"}) for word in rest.split())
    return bool(bracketed or re.search("watt|joule|вт", words)) or unnamed


def _spell_obis(code: re.Match[str]) -> str:
    quantity = {"1": "import", "2": "export"}.get(code[1], "reactive")
    return f" {quantity} {'cumulative' if code[2] == '8' else ''} {f'tariff {code[3]}' if code[3] != '0' else ''} "
