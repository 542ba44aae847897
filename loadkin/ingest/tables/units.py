"""Units of load: how they are written, and what they come to in kWh."""

import re
from dataclasses import dataclass, replace
from typing import Literal

from loadkin.ingest.vocabulary import HEADINGS, MULTIPLIERS, UNIT_SPELLINGS, concepts_of

_KWH_PER_BTU = 1055.05585262 / 3.6e6
_M3_PER_FT3 = 0.028316846592


@dataclass(frozen=True)
class Unit:
    name: str
    kind: Literal["energy", "power", "volume"]
    factor: float
    """The factor to kWh, kW or cubic metres."""
    spelling: str
    """A pattern over lower-case words."""
    carrier: str | None = "electricity"
    """What it measures unless the file says otherwise; None if that could be several things."""
    is_partial: bool = False
    """Whether it was written with a prefix or a divisor that is not understood, as in "kWh/day"."""

    def times(self, multiplier: float) -> "Unit":
        if multiplier == 1:
            return self
        return replace(self, name=f"{multiplier:,.10g} {self.name}", factor=self.factor * multiplier)


_HOUR = r" ?(h|hrs?|hours?)"
# The first that matches is taken, so a longer spelling comes before any that it starts with.
_UNITS = (
    Unit("MMBTU/h", "power", 1e6 * _KWH_PER_BTU, rf"mm ?btu( per)?{_HOUR}", None),
    Unit("kBTU/h", "power", 1e3 * _KWH_PER_BTU, rf"k ?btu( per)?{_HOUR}|mbh", None),
    Unit("BTU/h", "power", _KWH_PER_BTU, rf"btu( per)?{_HOUR}", None),
    Unit("MMBTU", "energy", 1e6 * _KWH_PER_BTU, r"mm ?btus?|dth|de[ck]atherms?", None),
    Unit("kBTU", "energy", 1e3 * _KWH_PER_BTU, r"k ?btus?", None),
    Unit("BTU", "energy", _KWH_PER_BTU, r"btus?", None),
    Unit("therm", "energy", 1e5 * _KWH_PER_BTU, r"therms?|thm", "gas"),
    Unit("ton-hour", "energy", 12e3 * _KWH_PER_BTU, rf"(tons?|rt|tr){_HOUR}", "cooling"),
    Unit("ton", "power", 12e3 * _KWH_PER_BTU, r"tons?", "cooling"),
    Unit("GWh", "energy", 1e6, rf"(g ?w|(g|giga) ?watts?){_HOUR}"),
    Unit("MWh", "energy", 1e3, rf"(m ?w|(m|mega) ?watts?){_HOUR}|megawattstunden?"),
    Unit("kWh", "energy", 1, rf"(k ?w|(k|kilo) ?watts?){_HOUR}|kilowatt(stunden?|heures?|uur|ora)"),
    Unit("Wh", "energy", 1e-3, rf"w{_HOUR}|watts?{_HOUR}|wattstunden?"),
    Unit("GW", "power", 1e6, r"gw|(g|giga) ?watts?"),
    Unit("MW", "power", 1e3, r"m ?w|(m|mega) ?watts?"),
    Unit("kW", "power", 1, r"k ?w|(k|kilo) ?watts?"),
    Unit("W", "power", 1e-3, r"w|watts?"),
    Unit("GJ", "energy", 1e9 / 3.6e6, r"gj|gigajoules?", None),
    Unit("MJ", "energy", 1e6 / 3.6e6, r"mj|megajoules?", None),
    Unit("kJ", "energy", 1e3 / 3.6e6, r"k ?j|(k|kilo) ?joules?"),
    Unit("J", "energy", 1 / 3.6e6, r"j|joules?"),
    Unit("m3", "volume", 1, r"[ns]?m3|cubic met(er|re)s?", "gas"),
    Unit("ccf", "volume", 100 * _M3_PER_FT3, r"ccf|hcf", "gas"),
    Unit("ft3", "volume", _M3_PER_FT3, r"ft3|cubic feet", "gas"),
)
UNITS = {unit.name: unit for unit in _UNITS}
LIKELY_UNITS = ("kWh", "kW", "Wh", "W", "MWh", "MW")
"""The units that a question offers."""
_SPELLINGS = [
    f"{unit.spelling}|{UNIT_SPELLINGS[unit.name]}"
    if unit is UNITS[unit.name] and unit.name in UNIT_SPELLINGS
    else unit.spelling
    for unit in _UNITS
]
_ANY_UNIT = re.compile(
    rf"\b(?:(?P<multiplier>{'|'.join(MULTIPLIERS.values())}) ?)?"
    rf"(?:{'|'.join(f'(?P<u{place}>{spelling})' for place, spelling in enumerate(_SPELLINGS))})\b"
)
_POWER_OF_TEN = r"10 ?(?:\^|\*\*) ?-?\d|1[eE][-+]?\d|1[,. ]?0(?:[,. ]?0)*|0[.,]0*1"
# "x10" or "(1000 kWh)". A bare 10 or 100 before a unit is more likely a number or a rating, as in "Charger (100 kW)".
_IN_FIGURES = re.compile(
    rf"(?:(?<![^\W\dhW])[x×*] ?({_POWER_OF_TEN})|(?:(?<=[(\[])|(?<=\bin )|^)(?!100? ?[^\W\d])({_POWER_OF_TEN}))"
    r"(?![\d.,])(?: ?[x×*])?(?= ?(?:[)\]]|$|[(\[]? ?(?i:[kmg]?w|[kmg]?j|therm|btu|m3|[км]?вт)))"
)
_PREFIX_BEFORE = re.compile(r"\b([kmgtuμ]|da|mm|kilo|mega|giga|tera|milli|micro|hecto|de[ck]a) $")
_DIVISOR_AFTER = re.compile(r" (?:per|pro|par|por)[ _](\S+)")
_TIME_AFTER = re.compile(r" (seconds?|secs?|minutes?)\b")
_PREFIXED = re.compile(r"[kMG]")


def find_unit(words: str) -> tuple[Unit | None, str]:
    """The last unit among these lower-case words, and the words without it."""
    matches = list(_ANY_UNIT.finditer(words))
    if not matches:
        return None, words
    match = max(reversed(matches), key=lambda match: len(match[0]) > 1)
    written = match["multiplier"] or ""
    multiplier = next((factor for factor, spelling in MULTIPLIERS.items() if re.fullmatch(spelling, written)), 1)
    unit, end = UNITS[_UNITS[int(str(match.lastgroup)[1:])].name].times(multiplier), match.end()
    is_partial = bool(_PREFIX_BEFORE.search(words[: match.start()]) and not _PREFIXED.match(unit.name))
    is_partial |= bool(_TIME_AFTER.match(words, end))
    if divisor := _DIVISOR_AFTER.match(words, end):
        if unit.kind == "energy" and divisor[1] in ("h", "hr", "hour"):
            unit, end = _per_hour(unit), divisor.end()
        elif not _is_the_interval(divisor[1]):
            is_partial = True
    rest = _ANY_UNIT.sub(
        lambda other: "" if other.lastgroup == match.lastgroup else other[0], words[: match.end()] + words[end:]
    )
    return replace(unit, is_partial=True) if is_partial else unit, rest


def _per_hour(energy: Unit) -> Unit:
    power = UNITS.get(energy.name.removesuffix("h")) if energy.name.endswith("Wh") else None
    return power or replace(energy, name=f"{energy.name}/h", kind="power")


def _is_the_interval(divisor: str) -> bool:
    """Says whether a divisor leaves the unit as it is, as in "kWh/hh", "kWh per 15 min" and "kWh per meter"."""
    says_interval = divisor == "hh" or "time" in concepts_of(divisor) or divisor.isdigit()
    return says_interval or any(HEADINGS[name].fullmatch(divisor) for name in ("meter", "premises"))


def written_multiplier(text: str) -> tuple[float, str]:
    """A power of ten in figures beside a unit, and the text without it."""
    match = _IN_FIGURES.search(text)
    rest = f"{text[: match.start()]} {text[match.end() :]}" if match else text
    if not match or not _ANY_UNIT.search(re.sub(r"[\W_]+", " ", rest.lower())):
        return 1, text
    figures = re.sub(r"10 ?(\^|\*\*) ?", "1e", match[1] or match[2])
    number = figures.replace(",", ".") if figures.startswith("0") else re.sub("[,. ]", "", figures)
    return float(number), rest
