"""The days that may be special in a place, by name, each with the chance that a meter treats it as a day off.

A holiday list is a hint and not a fact about a meter, so these chances are only where a forecast starts from.
"""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache

import holidays

_NATIONAL, _REGIONAL = 0.8, 0.7
_US_STATE = 0.3  # The holidays of a US state close its own offices, and few others.
_BY_CATEGORY = {"de_facto": 0.7, "bank": 0.4, "optional": 0.4, "government": 0.35, "half_day": 0.3, "unofficial": 0.1}
_BRIDGE, _WORKED_WEEKEND = 0.25, 0.25
_YEAR_END = {(12, 24): ("Christmas Eve", 0.5), (12, 31): ("New Year's Eve", 0.45), (1, 2): ("2 January", 0.2)}
_YEAR_END |= {(12, day): ("The days after Christmas", 0.4) for day in range(26, 31)}
_LEAST_SHARE_OF_REGIONS = 1 / 3
_QUALIFIERS = re.compile(r"\s*(\(.*?\)|;.*)")  # "(observed)", and a second holiday on the same date.
_DAY = timedelta(days=1)

LIKELY_CLOSED = 0.5
"""Above this chance, a day counts as a holiday."""


@dataclass(frozen=True)
class SpecialDay:
    name: str
    """The same in every year, also when the holiday is moved off a weekend."""
    closure: float
    """The chance that a meter of which nothing is known treats the day as a day off."""
    worked: bool = False
    """True for a weekend day that is worked in exchange for a holiday."""


@cache
def special_days(country: str, subdivision: str, year: int) -> dict[date, SpecialDay]:
    """Public, regional, optional, bank and customary holidays, bridge days, and weekend days that are worked."""
    national = listed_holidays(country, "", year)
    if national is None:
        return {}
    regional = listed_holidays(country, subdivision, year) if subdivision else None
    candidates = [(day, name, _NATIONAL) for day, name in national.items() if regional is None or day in regional]
    if regional is None:
        candidates += _of_many_regions(country, year)
    else:
        candidates += [(day, name, _US_STATE if country == "US" else _REGIONAL) for day, name in regional.items()]
        candidates += [(day, name, _BY_CATEGORY["government"]) for day, name in national.items()]
    for category in sorted(_BY_CATEGORY.keys() & set(national.supported_categories)):
        if listed := listed_holidays(country, "" if regional is None else subdivision, year, category):
            candidates += [(day, name, _BY_CATEGORY[category]) for day, name in listed.items()]
    if date(year, 12, 25) in national:
        candidates += [(date(year, *month_and_day), *named) for month_and_day, named in _YEAR_END.items()]
    days: dict[date, SpecialDay] = {}
    for day, name, closure in sorted(candidates, key=lambda candidate: -candidate[2]):
        days.setdefault(day, SpecialDay(_QUALIFIERS.sub("", name), closure))
    bridges = _bridge_days(days, national)
    days |= {day: bridge for day, bridge in bridges.items() if day not in days or days[day].closure < bridge.closure}
    for day in national.weekend_workdays:
        days[day] = SpecialDay("Worked weekend day", _WORKED_WEEKEND, worked=True)
    return {day: special for day, special in days.items() if day.year == year}


def holidays_of_some_regions(country: str, year: int) -> list[str]:
    """The names of the holidays that much of the country keeps, and that its list lacks without a subdivision."""
    return [_QUALIFIERS.sub("", name) for _, name, _ in sorted(_of_many_regions(country, year))]


@cache
def _of_many_regions(country: str, year: int) -> list[tuple[date, str, float]]:
    national = listed_holidays(country, "", year)
    if national is None or country == "US":
        return []
    regions = [listed_holidays(country, subdivision, year) or national for subdivision in national.subdivisions]
    counts = Counter(day for region in regions for day in region if day not in national)
    names = {day: name for region in regions for day, name in region.items()}
    shares = {day: count / len(regions) for day, count in counts.items()}
    return [(day, names[day], _REGIONAL * share) for day, share in shares.items() if share >= _LEAST_SHARE_OF_REGIONS]


def _bridge_days(days: dict[date, SpecialDay], national: holidays.HolidayBase) -> dict[date, SpecialDay]:
    """Single working days between a holiday and another day off."""
    closed = {day for day, special in days.items() if special.closure > LIKELY_CLOSED and not national.is_weekend(day)}
    return {
        day + step: SpecialDay(f"Bridge day at {days[day].name}", _BRIDGE)
        for day in sorted(closed)
        for step in (-_DAY, _DAY)
        if not national.is_weekend(day + step) and (national.is_weekend(day + 2 * step) or day + 2 * step in closed)
    }


@cache
def listed_holidays(
    country: str, subdivision: str, year: int, category: str | None = None
) -> holidays.HolidayBase | None:
    """Returns the listed holidays, or None for a code that is not known, of which ingest warns."""
    try:
        return holidays.country_holidays(
            country, subdiv=subdivision or None, years=year, categories=category, language="en_US", expand=False
        )
    except NotImplementedError:
        return None
