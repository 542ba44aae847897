"""Turns the API's arguments into settings and times, and words each fault by the argument that holds it."""

import copy
import logging
import re
from collections.abc import Iterable, Mapping
from datetime import date, datetime, time
from numbers import Integral
from typing import Any, TypeVar, cast

import pandas as pd
from pydantic import ValidationError

from loadkin.errors import ArgumentError
from loadkin.methods.protocol import Method
from loadkin.settings import Settings
from loadkin.settings.overrides import with_fields
from loadkin.settings.section import Section
from loadkin.times import EARLIEST_YEAR, LATEST_YEAR
from loadkin.totals.periods import TOMORROW, WantedDay

log = logging.getLogger(__name__)

S = TypeVar("S", bound=Section)

_SECTIONS = dict.fromkeys(("method", "horizon_hours", "step_minutes", "quantiles", "group_by"), "forecast")
"""The other arguments stand at the top level."""


def settings_from(settings: Mapping[str, Any] | None, **arguments: object) -> Settings:
    """`settings` is laid out as `loadkin.toml` is. Each argument that is not None takes the place of its key there."""
    if not isinstance(settings, Mapping | None):
        raise ArgumentError('settings: give a dict with the keys of loadkin.toml, such as {"donors": {"count": 8}}.')
    values = dict(settings or {})
    validated(Settings, values, "settings: ")
    for name, value in arguments.items():
        if value is not None:
            section = _SECTIONS.get(name)
            values |= {section: {**values.get(section, {}), name: value}} if section else {name: value}
    checked = validated(Settings, values, skip=frozenset(_SECTIONS.values()))
    unused = {
        "files": checked.files,
        "weather.fetch": checked.weather.fetch,
        "compute.scheduler": checked.compute.scheduler,
    }
    for name in (name for name, value in unused.items() if value):
        log.warning("settings: %s has no effect without a lake.", name)
    return checked


def with_arguments(settings: Settings, **arguments: object) -> Settings:
    """These keys of `[forecast]`, checked, over the settings. One that is None changes nothing."""
    checked = settings_from(None, **arguments).forecast
    return with_fields(settings, "forecast", **checked.model_dump(exclude_unset=True))


def validated(kind: type[S], values: Mapping[str, Any], prefix: str = "", skip: frozenset[str] = frozenset()) -> S:
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        faults = []
        for fault in error.errors():
            where = ".".join(str(key) for key in fault["loc"] if key not in skip)
            faults.append(f"{prefix}{where}{': ' * bool(where)}{fault['msg'].removeprefix('Value error, ')}")
        raise ArgumentError("\n".join(faults)) from None


def issue_time_from(as_of: str | datetime, zones: set[str]) -> pd.Timestamp:
    """Returns the issue time. With no offset it is on the meters' clock, as their stamps are."""
    time = _timestamp(as_of, "as_of", '"2025-03-31T06:00Z"')
    if time.tzinfo is None:
        if len(zones) > 1:
            raise ArgumentError(
                'as_of: the meters keep different clocks, so give an offset, as in "2025-03-31T06:00Z".'
            )
        time = time.tz_localize(min(zones), ambiguous=True, nonexistent="shift_forward")
    return time.tz_convert("UTC").floor("h")


def method_from(method: Any) -> str | Method | None:
    """An instance that has no name is called after its class."""
    if isinstance(method, type) and issubclass(method, Method):
        raise ArgumentError(f"method: give an instance, as in {method.__name__}(), and not the class.")
    if not isinstance(method, Method):
        settings_from(None, method=method)
    elif not hasattr(method, "name"):
        method = copy.copy(method)
        method.name = type(method).__name__
    return cast(str | Method | None, method)


def methods_from(method: Any) -> list[str | Method | None]:
    """One method or several, without repeats. None stands for the method that the settings give each meter."""
    by_name: dict[str | None, str | Method | None] = {}
    for choice in map(method_from, method if isinstance(method, list | tuple) else [method]):
        name = choice.name if isinstance(choice, Method) else choice
        if by_name.setdefault(name, choice) != choice:
            raise ArgumentError(f'method: two methods are called "{name}".\nGive each instance a `name` of its own.')
    return list(by_name.values()) or [None]


def date_from(day: str | date, name: str) -> date:
    time = _timestamp(day, name, '"2025-03-31"')
    if time != time.normalize():
        raise ArgumentError(f"{name}: {day} has a time of day, but a whole day is meant. Give a date.")
    parsed: date = time.date()
    return parsed


def day_from(day: str | date | None) -> WantedDay | None:
    return None if day is None else TOMORROW if day == TOMORROW else date_from(day, "day")


def clock_time_from(value: str | time | None, name: str) -> time | None:
    try:
        return value if isinstance(value, time | None) else datetime.strptime(value, "%H:%M").time()
    except (ValueError, TypeError):
        raise ArgumentError(f'{name}: {value!r} is not a time of day. Write it as "10:00".') from None


def names_from(names: str | Iterable[str] | None) -> tuple[str, ...] | None:
    return None if names is None else (names,) if isinstance(names, str) else tuple(map(str, names))


def whole_number(value: object, name: str, most: int, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ArgumentError(f"{name}: {value!r} is not a whole number from {least} to {most}.")
    return int(value)


def in_own_words(message: str) -> str:
    """The reader's advice is written for a lake. What applies to a lake alone is left out."""
    message = re.sub(r"\n.*\b(lake|inbox)\b.*", "", message)
    return message.replace(" in loadkin.toml", " in the call to loadkin.read")


def _timestamp(value: Any, name: str, example: str) -> pd.Timestamp:
    """Text must be ISO 8601, since 03/04/2025 could be either of two days."""
    try:
        time = pd.Timestamp(datetime.fromisoformat(value) if isinstance(value, str) else value)
    except (ValueError, TypeError):
        time = pd.NaT
    if isinstance(value, int | float) or pd.isna(time) or not EARLIEST_YEAR <= time.year <= LATEST_YEAR:
        raise ArgumentError(f"{name}: {value!r} cannot be read as a time. Write it as {example}.")
    return time
