"""Which series make up each group, and the limits of meters and groups, as the register and the settings give them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.features.register import register_column, register_columns
from loadkin.schemas.table import SERIES
from loadkin.schemas.totals import ALL, GROUP
from loadkin.settings.forecast import ForecastSettings
from loadkin.settings.section import suggest
from loadkin.text import some_names

NO_GROUP = "(none)"
LIMIT = "limit_kw"

Key = tuple[str | None, ...]
"""`meter_id, group_by, group, carrier`"""


@dataclass(frozen=True)
class Grouping:
    members: pd.DataFrame
    """`meter_id, group_by, group, carrier, timezone`: a row for each series in each of its groups."""
    limits_kw: dict[Key, float]
    notes: list[str]
    """What had to be ignored."""

    @classmethod
    def of(cls, meters: pd.DataFrame, settings: ForecastSettings) -> "Grouping":
        """`meters` has the columns of the table of that name."""
        columns, notes = register_columns(meters), []
        series = meters[[*SERIES, "timezone"]].reset_index(drop=True)
        members = [series.assign(group_by=ALL, group=ALL)]
        for name in dict.fromkeys(name for name in settings.group_by if name != ALL):
            if (values := register_column(columns, name)) is None:
                notes.append(f'group_by: no meter has "{name}" in the register. {suggest(name, list(columns))}')
            else:
                members.append(series.assign(group_by=name, group=values.fillna(NO_GROUP)))
        every = pd.concat(members, ignore_index=True)
        limits = _meter_limits(series, register_column(columns, LIMIT), notes) | _group_limits(every, settings, notes)
        return cls(every, limits, notes)


def _meter_limits(series: pd.DataFrame, texts: pd.Series | None, notes: list[str]) -> dict[Key, float]:
    if texts is None:
        return {}
    # A comma before three digits may stand for thousands, so that is not read.
    plain = texts.str.replace(r"(?i)\s*kw\s*$", "", regex=True).str.replace(r",(\d{1,2})$", r".\1", regex=True)
    limits = pd.to_numeric(plain, errors="coerce").astype(float)
    if unread := set(series.meter_id[texts.notna() & ~np.isfinite(limits)]):
        notes.append(
            f"The {LIMIT} of {some_names(unread)} is left out. Write it as a plain number of kW, such as 1500."
        )
    limited = series[np.isfinite(limits) & _is_limited(series, ["meter_id"])]
    return {(meter.meter_id, None, None, meter.carrier): limits[meter.Index] for meter in limited.itertuples()}


def _group_limits(members: pd.DataFrame, settings: ForecastSettings, notes: list[str]) -> dict[Key, float]:
    groups = members[GROUP].drop_duplicates()
    groups = groups[_is_limited(groups, GROUP[:2])]
    names = groups.group_by + "." + groups.group
    limits: dict[Key, float] = {}
    for column, by_group in settings.group_limits_kw.items():
        for value, limit in by_group.items():
            carriers = groups.carrier[names == (name := f"{column}.{value}")]
            limits |= {(None, column, value, carrier): limit for carrier in carriers}
            if carriers.empty:
                notes.append(f'group_limits_kw: there is no group "{name}". {suggest(name, list(names))[:200]}')
    return limits


def _is_limited(rows: pd.DataFrame, key: list[str]) -> pd.Series:
    """A limit is that of the electricity, or of the only carrier."""
    return (rows.carrier == "electricity") | ~rows.duplicated(key, keep=False)
