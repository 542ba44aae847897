"""A case of the accuracy benchmark: one data set at one cut-off date, whose targets keep only their last days."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.data import DataSet, hourly, read_set
from loadkin.evaluation.metrics import coverage, pinball
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.times import local_midnight

HISTORY_DAYS = (3, 14, 42)
Targets = dict[tuple[str, ...], pd.DataFrame]
"""By set and cut-off."""


@dataclass(frozen=True)
class Case:
    name: str
    cutoff: date
    days: int
    history_days: pd.Series
    """By target."""
    data: DataSet

    @classmethod
    def of(cls, name: str, cutoff: date, days: int, history_days: pd.Series, whole: DataSet) -> "Case":
        zones = whole.meters.set_index("meter_id").timezone
        shown = history_days.reindex(zones.index, fill_value=36_500)
        first = {meter: local_midnight(cutoff - timedelta(int(shown[meter])), zone) for meter, zone in zones.items()}
        end = {meter: local_midnight(cutoff + timedelta(days), zone) for meter, zone in zones.items()}
        loads = whole.loads
        loads = loads[loads.timestamp.between(loads.meter_id.map(first), loads.meter_id.map(end), "left")]
        weather = whole.weather
        if weather is not None:
            weather = weather[weather.timestamp <= loads.timestamp.max() + timedelta(2)]
        return cls(name, cutoff, days, history_days, replace(whole, loads=loads, weather=weather))

    @property
    def targets(self) -> list[str]:
        return list(self.history_days.index)

    def alone(self, meter_id: str) -> "Case":
        """As a user has it who has this one meter."""
        meters, loads = (rows[rows.meter_id == meter_id] for rows in (self.data.meters, self.data.loads))
        return replace(
            self, history_days=self.history_days[[meter_id]], data=replace(self.data, meters=meters, loads=loads)
        )


def score(case: Case, forecasts: pd.DataFrame) -> pd.DataFrame:
    """For each target, the pinball loss as a share of its mean load."""
    hours = forecasts.merge(case.data.loads, left_on=["meter_id", "interval_start"], right_on=["meter_id", "timestamp"])
    rows = []
    for meter_id, meter_hours in hours.groupby("meter_id"):
        actual, quantiles = meter_hours.kwh.to_numpy(), meter_hours[QUANTILE_NAMES].to_numpy()
        if actual.any():
            share = 100 * pinball(actual, quantiles) / np.abs(actual).mean()
            rows.append((meter_id, case.history_days[meter_id], share, coverage(actual, quantiles)))
    scores = pd.DataFrame(rows, columns=["meter_id", "history_days", "pinball_pct", "coverage_pct"])
    scores = scores.astype({"pinball_pct": float, "coverage_pct": float})  # A week of zeros has no rows.
    return scores.assign(set=case.name, cutoff=str(case.cutoff))


def draw_targets(whole: DataSet, cutoff: date, days: int) -> pd.Series:
    """A seeded third of the meters that have readings throughout, at least nine."""
    start = pd.Timestamp(cutoff, tz="UTC")
    around = whole.loads[whole.loads.timestamp.between(start - timedelta(max(HISTORY_DAYS)), start + timedelta(days))]
    hours = around.groupby("meter_id").size()
    full = hours[hours > 0.95 * hours.max()]
    chosen = full.sample(min(len(full), max(9, len(full) // 3)), random_state=cutoff.toordinal()).index
    return pd.Series(np.resize(HISTORY_DAYS, len(chosen)), chosen)


def read_targets(file: Path | None) -> Targets:
    return dict(list(pd.read_csv(file, dtype=str).groupby(["set", "cutoff"]))) if file else {}


def read_case(folder: Path, cutoff: str, days: int, given: Targets) -> Case:
    day, listed = date.fromisoformat(cutoff), given.get((folder.name, cutoff))
    carrier = listed.carrier.iloc[0] if listed is not None and "carrier" in listed else "electricity"
    whole = hourly(read_set(folder), carrier)
    if listed is not None:
        return Case.of(folder.name, day, days, listed.set_index("meter_id").history_days.astype(int), whole)
    return Case.of(folder.name, day, days, draw_targets(whole, day, days), whole)
