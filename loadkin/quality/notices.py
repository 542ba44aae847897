"""What was assumed, ignored or found doubtful, as a run, `status` and the Python API tell it."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass

import pandas as pd

from loadkin.features.special_days import holidays_of_some_regions
from loadkin.settings import Settings
from loadkin.settings.section import did_you_mean
from loadkin.text import counted, day_text, some_names
from loadkin.times import DAY, portfolio_end

_MOST_COMPARED = 200_000  # Pairs of ids. A register of a whole estate may list thousands that have no readings.


@dataclass(frozen=True)
class Notice:
    about: str
    """Such as `settings`, `meter`, `file` or `delivery`. docs/commands.md lists them all."""
    names: tuple[str, ...]
    """The meters, files or sites."""
    text: str

    def __str__(self) -> str:
        return f"{some_names(self.names)}: {self.text}" if self.names else self.text


def about_series(rows: pd.DataFrame, column: str) -> Iterator[Notice]:
    """Yields notices from a column with a list of sentences for each series."""
    told: dict[str, dict[str, None]] = {}
    for meter_id, texts in zip(rows.meter_id.tolist(), rows[column].tolist(), strict=True):
        for text in texts if isinstance(texts, Iterable) else ():
            told.setdefault(text, {})[meter_id] = None
    yield from (Notice("meter", tuple(meter_ids), str(text)) for text, meter_ids in told.items())


def about_clocks(meters: pd.DataFrame, now: pd.Timestamp) -> Iterator[Notice]:
    """The rows of `meters` that had no say in the default issue time."""
    end = portfolio_end(meters, now)
    if not (ahead := meters.last_reading_end.array > end).any():
        return
    for meter_id, last in meters[ahead].groupby("meter_id").last_reading_end.max().items():
        lead = counted(round((last - end) / DAY), "day")
        yield Notice(
            "meter",
            (str(meter_id),),
            f"Its readings end {lead} after the others', on {day_text(last)}, so they do not set the issue time. "
            "Check its clock. If it is right, give the issue time yourself.",
        )


def about_holidays(meters: pd.DataFrame) -> Iterator[Notice]:
    """Names the rows of `meters` that have no subdivision, in a country whose list of holidays needs one."""
    for country, rows in meters[meters.subdivision.isna()].groupby("country"):
        if names := holidays_of_some_regions(str(country), rows.last_reading_end.max().year):
            yield Notice(
                "meter",
                tuple(rows.meter_id.unique()),
                f"No subdivision is set, and some holidays of {country} depend on it: {some_names(names)}. "
                "Give subdivision beside country, in the register or for all meters.",
            )


def about_twins(meter_ids: Collection[str]) -> Iterator[Notice]:
    """Ids that a new export or a spreadsheet may have made of one, which splits its history."""
    alike: dict[str, list[str]] = {}
    for name in sorted(meter_ids):
        alike.setdefault(re.sub(r"^0+|[\s_]", "", name.casefold()), []).append(name)
    text = "These ids differ only in case, spaces or leading zeros, and count as different meters."
    yield from (Notice("meter", tuple(names), text) for names in alike.values() if len(names) > 1)


def about_named_meters(settings: Settings, known: Collection[str], where: str) -> Iterator[Notice]:
    """`known` are the ids that have readings."""
    for key, names in {"[meters]": settings.meters, "quality.real_steps": settings.quality.real_steps}.items():
        for name in names:
            if name not in known:
                text = f'"{name}" in {key} has no effect, as no readings have that id.{did_you_mean(name, known)}'
                yield Notice("settings", (where,), text)


def about_register(register: Mapping[str, dict], known: Collection[str], where: str) -> Iterator[Notice]:
    """A misspelt id shows twice: as a row with no readings, and as readings with no row."""
    unread, unlisted = sorted(set(register) - set(known)), sorted(set(known) - set(register))
    compared = unread[: _MOST_COMPARED // max(len(unlisted), 1)]
    hints = {name: hint for name in compared if (hint := did_you_mean(name, unlisted))}
    for name, hint in hints.items():
        yield Notice("register", (where,), f'The row of "{name}" has no effect, as no readings have that id.{hint}')
    if rest := [name for name in unread if name not in hints]:
        yield Notice("register", (where,), f"These meters have a row, but no readings: {some_names(rest)}.")
    if register and unlisted:
        yield Notice("register", (where,), f"These meters have readings, but no row: {some_names(unlisted)}.")
