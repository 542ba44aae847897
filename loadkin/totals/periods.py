"""One whole local day of a forecast, with its settlement periods numbered from 1."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import Literal

import pandas as pd

from loadkin.errors import LoadkinError
from loadkin.times import FURTHER_AHEAD, HOUR, MAX_HORIZON_HOURS, MINUTE
from loadkin.totals.days import day_span

TOMORROW: Literal["tomorrow"] = "tomorrow"
WantedDay = date | Literal["tomorrow"]


class DayNotCoveredError(LoadkinError):
    """The forecast does not have all of the day."""


def day_in(zone: str, day: WantedDay, now: pd.Timestamp) -> date:
    return day if isinstance(day, date) else now.tz_convert(zone).date() + timedelta(1)


def periods_of(rows: pd.DataFrame, day: WantedDay, now: pd.Timestamp, options: Sequence[str]) -> pd.DataFrame:
    """Converts the rows of one issue time, each with a `timezone`, to those of the day, with `date` and `period`.

    `options` are what the user calls the day and the issue time.
    """
    by_zone = []
    for zone, zone_rows in rows.groupby("timezone"):
        wanted, interval = day_in(str(zone), day, now), int(zone_rows.interval_minutes.iloc[0]) * MINUTE
        (start, end), issued_at = day_span(wanted, str(zone)), zone_rows.issued_at.iloc[0]
        issue = f"{options[0]}: the forecast issued at {issued_at.tz_convert(zone):%Y-%m-%d %H:%M %Z}"
        if start < zone_rows.interval_start.min():
            raise DayNotCoveredError(
                f"{issue} begins after the start of {wanted}.\nGive a later day, or an earlier {options[1]}."
            )
        if end > zone_rows.interval_start.max() + interval:
            hours = -((issued_at - end) // HOUR)
            remedy = f"Issue a newer one, or set horizon_hours = {hours} under [forecast]."
            raise DayNotCoveredError(
                f"{issue} ends before the end of {wanted}.\n{remedy if hours <= MAX_HORIZON_HOURS else FURTHER_AHEAD}"
            )
        periods, rest = divmod(zone_rows.interval_start - start, interval)
        if rest.any() or (end - start) % interval:
            raise LoadkinError(
                f"{options[0]}: midnight in {zone} falls inside an interval of this forecast.\n"
                f"Set step_minutes = {15 if interval < HOUR else 30} under [forecast], and forecast again."
            )
        by_zone.append(
            zone_rows.assign(date=wanted, period=periods + 1)[zone_rows.interval_start.between(start, end, "left")]
        )
    return pd.concat(by_zone).sort_index()
