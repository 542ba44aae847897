"""How many hours of each local day have a reading."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadkin.reports.grid import Grid, epoch_hour, local_days
from loadkin.times import HOUR


@dataclass(frozen=True)
class Completeness:
    series: pd.DataFrame
    due: np.ndarray
    """Series by day: the hours that should have a reading."""
    missing: np.ndarray

    @classmethod
    def of(cls, grid: Grid, read: np.ndarray, days: range) -> "Completeness":
        """No hour is due before a series' first reading, nor after its latest unless it has gone stale."""
        roster, hours = grid.series, np.arange(read.shape[1])
        begun = hours >= np.ceil((roster.first_reading_at - grid.start) / HOUR).to_numpy()[:, None]
        still_to_come = np.logical_or.accumulate(read[:, ::-1], axis=1)[:, ::-1]
        due = read | begun & (still_to_come | (roster.status == "stale").to_numpy()[:, None])

        counts = np.zeros((2, len(roster), len(days)), np.int64)
        for zone, rows in roster.groupby("timezone").indices.items():
            on_day = np.eye(len(days), dtype=np.float32)[local_days(epoch_hour(grid.start) + hours, zone) - days.start]
            counts[:, rows] = due[rows] @ on_day, (due & ~read)[rows] @ on_day
        return cls(roster, *counts)

    def letters(self) -> list[str]:
        """A letter a day: "a" for no hour missing, "b" for one and so on, "!" for all, "." where none was due."""
        codes = np.select([self.due == 0, self.missing == self.due], [ord("."), ord("!")], ord("a") + self.missing)
        return [row.tobytes().decode() for row in codes.astype(np.uint8)]


def days_touched(grid: Grid) -> range:
    """Returns the days since 1970 that the grid touches on the clock of any of its series."""
    ends = np.array([epoch_hour(grid.start), epoch_hour(grid.end) - 1])
    days = np.array([local_days(ends, zone) for zone in grid.series.timezone.unique()])
    return range(days.min(), days.max() + 1)
