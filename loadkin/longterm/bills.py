"""Bills and annual figures, as the long-term model takes them."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from loadkin.schemas.bills import BILLED_METERS, BILLS
from loadkin.schemas.table import SERIES, series_rows
from loadkin.shards import Shard
from loadkin.times import DAY, default_issue_time

STALE_AFTER_DAYS = 400  # A meter may be read only once a year. After that, the customer is taken to have left.


@dataclass(frozen=True)
class Bills:
    rows: pd.DataFrame = field(default_factory=BILLS.empty_frame)
    """Rows of `bills`, the oldest file's first."""
    meters: pd.DataFrame = field(default_factory=BILLED_METERS.empty_frame)
    """Rows of `billed_meters`."""

    def __bool__(self) -> bool:
        return bool(len(self.meters))

    def only(self, shard: Shard) -> "Bills":
        return Bills(shard.of(self.rows), shard.of(self.meters))

    def known_at(self, time: pd.Timestamp) -> "Bills":
        """The bills whose last day was over by then, and the series that have a recent one or an annual figure."""
        if not self:
            return self
        zones = self.meters.timezone
        today = zones.map({zone: day_number(time, zone) for zone in set(zones)}).to_numpy(np.int64)
        owners, ends = series_rows(self.meters, self.rows), day_numbers(self.rows.end)
        over = (owners >= 0) & (ends < today[owners])
        recent = np.isin(np.arange(len(today)), owners[over & (ends >= today[owners] - STALE_AFTER_DAYS)])
        meters = self.meters[recent | self.meters.annual_kwh.notna()].reset_index(drop=True)
        return replace(self, rows=self.rows[over & recent[owners]], meters=meters)

    def default_issue_time(self, meters: pd.DataFrame, now: pd.Timestamp) -> pd.Timestamp:
        """Returns the default issue time of these rows of `meters`.

        With none, it is this hour, or the end of the bills if they are all stale.
        """
        if len(meters):
            return default_issue_time(meters, now)
        end = pd.Timestamp(self.rows.end.max(), tz="UTC") + 2 * DAY if len(self.rows) else now  # It is over everywhere.
        return (now if now - end < (STALE_AFTER_DAYS - 2) * DAY else end).floor("h")

    def with_meters(self, meters: pd.DataFrame) -> pd.DataFrame:
        """These rows of `meters`, and one with no reading times for each billed series that they lack."""
        added = self.meters[series_rows(meters, self.meters) < 0] if self else self.meters
        if added.empty:
            return meters
        added = added.reindex(columns=meters.columns).astype(meters.select_dtypes("datetimetz").dtypes.to_dict())
        return pd.concat([meters, added] if len(meters) else [added]).sort_values(SERIES, ignore_index=True)

    def annual_kwh(self, series: pd.DataFrame) -> np.ndarray:
        return np.append(self.meters.annual_kwh.to_numpy(float), np.nan)[series_rows(self.meters, series)]

    def periods(self, series: pd.DataFrame) -> list[np.ndarray]:
        """Returns, for each series, [periods, 3]: the first day, the day after the last, and the kWh."""
        by_series = pd.Series(series_rows(series, self.rows)).groupby(series_rows(series, self.rows)).indices
        table = np.column_stack([day_numbers(self.rows.start), day_numbers(self.rows.end) + 1, self.rows.kwh])
        estimated, nothing = self.rows.estimated.to_numpy(bool), np.zeros(0, int)
        chosen = (by_series.get(row, nothing) for row in range(len(series)))
        return [_settled(table[rows].astype(float), estimated[rows]) for rows in chosen]


def day_number(time: pd.Timestamp, zone: str) -> int:
    return int(np.datetime64(time.tz_convert(zone).date()).astype(np.int64))


def day_numbers(dates: pd.Series) -> np.ndarray:
    return np.asarray(pd.to_datetime(dates).to_numpy("datetime64[D]").astype(np.int64))


def _settled(periods: np.ndarray, estimated: np.ndarray) -> np.ndarray:
    """Returns periods in order that do not overlap.

    An actual bill displaces an estimate, and a later one an earlier. What is left of a displaced bill keeps its share
    of the energy by days. The actual bill that follows estimates makes up for their error, so they count as one.
    """
    if not len(periods):
        return periods
    first = int(periods[:, 0].min())
    owner = np.full(int(periods[:, 1].max()) - first, -1)
    for row in np.argsort(~estimated, kind="stable"):
        owner[int(periods[row, 0]) - first : int(periods[row, 1]) - first] = row
    edges = np.flatnonzero(np.diff(owner, prepend=-2, append=-2))
    settled: list[tuple[float, float, float]] = []
    estimates = 0  # How many of the latest periods are estimates that lead up to this day without a gap.
    for start, end, row in zip(edges[:-1] + first, edges[1:] + first, owner[edges[:-1]], strict=True):
        if row >= 0:
            settled.append((start, end, periods[row, 2] * (end - start) / (periods[row, 1] - periods[row, 0])))
            if estimates and not estimated[row]:
                joined = settled[-estimates - 1 :]
                settled[-estimates - 1 :] = [(joined[0][0], end, sum(kwh for _, _, kwh in joined))]
        estimates = estimates + 1 if row >= 0 and estimated[row] else 0
    return np.array(settled, float)
