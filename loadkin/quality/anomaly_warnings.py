"""What is said of each anomaly, and which anomalies a series is warned of."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from loadkin.quality.anomalies import FALSE_KINDS, STUCK_KIND
from loadkin.quality.cleaning import COPY, LUMP, MARKER, SPIKE
from loadkin.quality.departures import CHANGED_SIGN, EXCESS_USE, OTHER_PATTERN, PATTERN_KINDS, SHIFTED_CLOCK, ZEROS
from loadkin.quality.gaps import gap_texts
from loadkin.schemas.table import SERIES, keys_of
from loadkin.text import counted, day_text
from loadkin.times import DAY, HOUR

WARNING_COLUMNS = ("level_text", "pattern_text", "false_text", "stuck_text", "gap_text", "incomplete_text")
"""For each series, the sentences about a change of level or of pattern, and about false, stuck or missing readings."""

WARNED_AFTER_THE_END = 2 * DAY
"""For so long, a fault that is over is news and may sway the forecast. Then it is only listed."""
_UNTIL_NORMAL, _UNTIL_NORMAL_IF_SERIOUS = 10 * DAY, 21 * DAY
_LEAST_WARNED_HOURS = 6
_GAS_FACTORS = (9.5, 13.0)  # A cubic metre of gas holds about 11.2 kWh.
_FALSE_READINGS = {
    ZEROS: "It read exactly zero for {hours} from {start}, as when a portal writes zeros for readings still to come",
    FALSE_KINDS[MARKER]: "It gave a marker for missing values for {hours} from {start}",
    FALSE_KINDS[LUMP]: "Its reading of {start} seems to hold the energy of the hours that were missed before it",
    FALSE_KINDS[COPY]: "Its readings for {hours} from {start} are exact copies of earlier ones",
    FALSE_KINDS[SPIKE]: "It read far beyond its peaks for {hours} from {start}",
}


def with_warnings(
    anomalies: pd.DataFrame, faults: pd.DataFrame, issue_time: pd.Timestamp, real_steps: Collection[str]
) -> pd.DataFrame:
    """Adds each anomaly's `description`, and `warned_until`, which is null if the series is not warned of it."""
    if anomalies.empty:
        return anomalies.assign(description=pd.Series(dtype=str), warned_until=anomalies.start)
    serious = anomalies.extreme.eq(True) | anomalies.kind.isin([EXCESS_USE, SHIFTED_CLOCK])
    normal_at = anomalies.start + pd.to_timedelta(np.where(serious, _UNTIL_NORMAL_IF_SERIOUS, _UNTIL_NORMAL))
    is_change, ongoing = anomalies.used.eq(True) & (anomalies.kind != STUCK_KIND), anomalies.ongoing.eq(True)
    until = normal_at.where(is_change & ongoing, anomalies.end.mask(ongoing, issue_time) + WARNED_AFTER_THE_END)
    # Spikes and long stretches of zeros have expectations of their own.
    told_elsewhere = anomalies.kind == ZEROS
    if told_elsewhere.any():
        zeros = anomalies[SERIES].merge(faults[faults.kind == "zero"].groupby(SERIES).end.max().reset_index(), "left")
        told_elsewhere &= pd.to_datetime(zeros.end, utc=True) > anomalies.start
    told_elsewhere |= anomalies.kind == FALSE_KINDS[SPIKE]
    brief = (anomalies.end - anomalies.start < _LEAST_WARNED_HOURS * HOUR) & ~ongoing
    warned = (until > issue_time) & ~told_elsewhere & ~(brief & (anomalies.kind != FALSE_KINDS[LUMP]))
    warned &= ~is_change | ((ongoing | anomalies.extreme.eq(True)) & ~anomalies.meter_id.isin(real_steps))
    descriptions = pd.Series([_description(row) for row in anomalies.itertuples()], anomalies.index, str)
    return anomalies.assign(description=descriptions, warned_until=until.where(warned))


def warning_texts(
    series: pd.DataFrame, anomalies: pd.DataFrame, faults: pd.DataFrame, issue_time: pd.Timestamp
) -> pd.DataFrame:
    """Returns the `WARNING_COLUMNS` for these series, each about the newest fault of its sort, or empty."""
    texts: dict[str, dict] = {name: {} for name in WARNING_COLUMNS} | gap_texts(series, faults, issue_time)
    warned = anomalies.warned_until.notna()
    for row in anomalies[warned].itertuples() if warned.any() else ():
        day = day_text(row.warned_until.tz_convert(row.timezone))
        if row.used and row.kind != STUCK_KIND:
            name = "pattern_text" if row.kind in PATTERN_KINDS else "level_text"
            if_it_lasts = f" If it lasts, the warning ends on {day}."
        else:
            name, if_it_lasts = "stuck_text" if row.used else "false_text", ""
        ending = if_it_lasts if row.ongoing else f" The warning ends on {day}."
        texts[name][row.meter_id, row.carrier] = row.description + ending
    keys = keys_of(series)
    return pd.DataFrame({name: [texts[name].get(key, "") for key in keys] for name in WARNING_COLUMNS}, series.index)


def kwh_text(kwh: float) -> str:
    return f"{kwh:,.{0 if abs(kwh) >= 100 else 1}f} kWh"


def _description(anomaly: Any) -> str:
    start, hours = anomaly.start.tz_convert(anomaly.timezone), (anomaly.end - anomaly.start) // HOUR
    when = {
        "start": f"{day_text(start)} {start:%H:%M}" + " or earlier" * anomaly.clipped,
        "hours": counted(hours, "hour") if hours < 72 else counted(round(hours / 24), "day"),
    }
    amounts = f"{kwh_text(anomaly.actual_kwh)} were measured"
    amounts += f" where {kwh_text(anomaly.expected_kwh)} were expected" if np.isfinite(anomaly.expected_kwh) else ""
    if not anomaly.used:
        return f"{_FALSE_READINGS[anomaly.kind].format_map(when)}: {amounts}. Forecasts do not use these readings."
    change, cause = _change_and_cause(anomaly)
    span = "since {start}" if anomaly.ongoing else "for {hours} from {start}"
    return f"Its load {'has been' if anomaly.ongoing else 'was'} {change} {span.format_map(when)}: {amounts}. {cause}"


def _change_and_cause(anomaly: Any) -> tuple[str, str]:
    factor, surplus = anomaly.factor, anomaly.actual_kwh - anomaly.expected_kwh
    if anomaly.kind == SHIFTED_CLOCK:
        way = "late" if anomaly.shift_hours > 0 else "early"
        return (
            f"about {abs(anomaly.shift_hours)} hours {way}",
            "The meter's clock or the file's time zone may be wrong.",
        )
    fixed = {
        OTHER_PATTERN: ("in an unusual daily pattern", "Its hours of use may have changed, or two meters be swapped."),
        CHANGED_SIGN: ("of the opposite sign", "A current clamp may be on backwards, or import and export swapped."),
        ZEROS: ("exactly zero", "The site may be shut, or the meter dead."),
        STUCK_KIND: ("stuck or nearly flat", "A logger may be repeating its last value."),
    }
    if anomaly.kind in fixed:
        return fixed[anomaly.kind]
    if not factor > 0:
        change = "higher than expected" if surplus > 0 else "lower than expected"
    elif factor >= 2:
        change = f"{factor:,.{0 if factor >= 20 else 1}f} times the expected"
    else:
        change = f"{abs(factor - 1):.0%} {'above' if factor > 1 else 'below'} the expected"
    if anomaly.carrier == "gas" and factor > 0 and _GAS_FACTORS[0] < max(factor, 1 / factor) < _GAS_FACTORS[1]:
        return change, "The unit may have changed between m³ and kWh."
    if anomaly.kind == EXCESS_USE:
        multiplier = ", unless the meter's multiplier has changed" * bool(anomaly.extreme)
        return change, f"That is an excess use of {kwh_text(surplus)}{multiplier}."
    site = "Something may have been left running" if surplus > 0 else "The site may have shut down"
    return change, f"{site}, or the meter's multiplier or id may be wrong."
