"""Lays out a lake of any size from jittered copies of a data set."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.data import read_set, write_csv

DAY = pd.Timedelta(days=1)
YEAR = 364 * DAY  # Whole weeks, so that weekdays stay in place.


@dataclass(frozen=True)
class Copies:
    data: Path
    as_of: pd.Timestamp
    meters: int | None = None
    """None for those of the set."""
    days: int | None = None
    """Of history; None for all."""
    more_years: int = 0

    def lay(self, lake: Path, later_days: int) -> tuple[int, int]:
        """A file for each copy and year, and `day-1.csv` and on beside the inbox. Gives the meters and readings."""
        data_set, random, inbox = read_set(self.data), np.random.default_rng(0), lake / "inbox"
        inbox.mkdir(parents=True)
        times, meters = data_set.loads.timestamp, self.meters or len(data_set.meters)
        start = times.min() if self.days is None else self.as_of - self.days * DAY
        loads = data_set.loads[times.between(start, self.as_of + later_days * DAY, "left")]
        registers, later, readings = [], [], 0
        for copy, first in enumerate(range(0, meters, len(data_set.meters))):
            register = data_set.meters.sample(min(meters - first, len(data_set.meters)), random_state=0)
            rows, suffix = loads[loads.meter_id.isin(register.meter_id)], f"-{copy}" if copy else ""
            if copy:  # Each meter has its own size and each hour its own noise, so that no two are the same.
                sizes = dict(zip(register.meter_id, random.lognormal(0, 0.3, len(register)), strict=True))
                kwh = rows.kwh * rows.meter_id.map(sizes) * random.lognormal(0, 0.05, len(rows))
                rows = rows.assign(meter_id=rows.meter_id + suffix, kwh=kwh.round(3))
            registers.append(register.assign(meter_id=register.meter_id + suffix))
            later.append(rows[rows.timestamp >= self.as_of])
            for back, year in enumerate(self._years(rows[rows.timestamp < self.as_of])):
                write_csv(year, inbox / f"loads-{copy}-{back}.csv")
                readings += len(year)
        for back, year in enumerate([] if data_set.weather is None else self._years(data_set.weather)):
            write_csv(year, inbox / f"weather-{back}.csv")
        pd.concat(registers).to_csv(inbox / "meters.csv", index=False)
        days = pd.concat(later)
        for number, rows in days.groupby((days.timestamp - self.as_of).dt.days + 1):
            write_csv(rows, lake / f"day-{number}.csv")
        return meters, readings

    def _years(self, rows: pd.DataFrame) -> Iterator[pd.DataFrame]:
        """The rows, then their first year again and again, each time a year earlier."""
        yield rows
        first_year = rows[rows.timestamp < rows.timestamp.min() + YEAR]
        for back in range(1, self.more_years + 1):
            yield first_year.assign(timestamp=first_year.timestamp - back * YEAR)
