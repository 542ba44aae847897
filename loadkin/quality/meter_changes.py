"""What a series' profile says of its changes of unit and its unusual zeros."""

from collections.abc import Mapping

import pandas as pd

from loadkin.quality.anomaly_warnings import WARNED_AFTER_THE_END
from loadkin.quality.units import UnitChanges
from loadkin.schemas.table import SeriesKey, keys_of
from loadkin.text import day_text
from loadkin.times import DAY, HOUR

UNIT_STEP_COUNTS_FOR = 365 * DAY  # Longer than other faults, as a model learns from readings that old.
_STEPS_TOLD = 4


def describe_changes(
    meters: pd.DataFrame, units: Mapping[SeriesKey, UnitChanges], faults: pd.DataFrame, issue_time: pd.Timestamp
) -> pd.DataFrame:
    """Returns, for each of these rows of `meters`: `unit_step_at` and `zero_hours`, and the words that their reasons
    need.
    """
    leaps: dict[SeriesKey, pd.Timestamp] = {}
    longest: dict[SeriesKey, int] = {}
    last: dict[SeriesKey, tuple[int, str]] = {}
    told = faults.kind.isin(["unit", "zero"])
    for run in faults[told].itertuples() if told.any() else ():
        key, hours = (run.meter_id, run.carrier), (run.end - run.start) // HOUR
        if run.kind == "unit":
            leaps[key] = min(run.start, leaps.get(key, run.start))
            continue
        longest[key] = max(hours, longest.get(key, 0))
        if run.ongoing or run.end + WARNED_AFTER_THE_END > issue_time:
            last[key] = hours, day_text(run.end - HOUR)
    rows = [
        (*_unit_shifts(units.get(key), leaps.get(key), issue_time), longest.get(key, 0), *last.get(key, (0, "")))
        for key in keys_of(meters)
    ]
    columns = ["unit_step_at", "unit_steps_text", "zero_hours", "last_zero_hours", "zeros_end_text"]
    changes = pd.DataFrame(rows, meters.index, columns)
    return changes.assign(unit_step_at=pd.to_datetime(changes.unit_step_at, utc=True))


def _unit_shifts(
    known: UnitChanges | None, converted_from: pd.Timestamp | None, issue_time: pd.Timestamp
) -> tuple[pd.Timestamp | None, str]:
    """Cleaning converts the hours after a leap before a whole day can show it."""
    steps = [(step.day, step.up) for step in known.steps] if known else []
    if converted_from is None and (not steps or issue_time - steps[-1][0] > UNIT_STEP_COUNTS_FOR):
        return None, ""
    if converted_from is not None and not (steps and (steps[-1][1] or converted_from <= steps[-1][0] + DAY)):
        steps.append((converted_from.floor("D"), True))
    told = " and ".join(f"{'rose' if up else 'fell'} on {day_text(day)}" for day, up in steps[-_STEPS_TOLD:])
    return steps[-1][0], (
        f"Its readings {told} by about 1,000 times, as when the unit changes between kWh and Wh. "
        "The larger values are taken as Wh."
    )
