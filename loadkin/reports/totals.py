"""What the forecast page shows of the portfolio's total and of groups."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from loadkin.lake.issued import read_latest
from loadkin.lake.lake import Lake
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.reports.events import ShownEvents
from loadkin.reports.explanations import total_explanations
from loadkin.reports.findings import group_name
from loadkin.reports.grid import ratio
from loadkin.reports.limits import peak_views, read_peaks
from loadkin.reports.outlook import RECENT_DAYS, Spans
from loadkin.schemas.table import SERIES, series_rows
from loadkin.schemas.totals import ALL, GROUP, GROUP_FORECASTS, STEP, TOTAL_METRICS
from loadkin.settings.forecast import ForecastSettings
from loadkin.text import counted, percent
from loadkin.totals.groups import Grouping
from loadkin.totals.scoring import WHEN_SCORED

MAX_MISSING_SHARE = 0.1  # Beyond this share of the load, a step's total would be more guessed than measured.
_MOST_GROUPS_DRAWN = 100  # Each takes about 10 kB of the page. forecasts/groups.csv has them all.


@dataclass(frozen=True)
class MeasuredSums:
    """The sums of the readings, by interval.

    A series that lacks a reading counts at its mean, so that a gap does not look like a dip.
    """

    load: np.ndarray
    read: np.ndarray
    """The number of series that have a reading."""
    guessed: np.ndarray
    """The summed absolute mean load of the series that have no reading. `size` is that of all series."""
    size: float

    @classmethod
    def of(cls, kwh: np.ndarray) -> "MeasuredSums":
        known = np.isfinite(kwh)
        mean = np.nan_to_num(ratio(np.nansum(kwh, axis=1), known.sum(axis=1)))
        load = np.where(known, kwh, mean[:, None]).sum(axis=0)
        return cls(load, known.sum(axis=0), np.abs(mean) @ ~known, np.abs(mean).sum())

    def __add__(self, other: "MeasuredSums") -> "MeasuredSums":
        return MeasuredSums(*(value + vars(other)[name] for name, value in vars(self).items()))

    def total(self) -> np.ndarray:
        return np.where((self.guessed > MAX_MISSING_SHARE * self.size) | (self.read == 0), np.nan, self.load)


@dataclass(frozen=True)
class LatestTotals:
    groups: pd.DataFrame
    """The latest rows of `group_forecasts`."""
    peaks: pd.DataFrame
    """The latest rows of `daily_forecasts` that are peaks."""
    scores: pd.DataFrame

    @classmethod
    def read(cls, lake: Lake) -> "LatestTotals":
        scores = lake.read(TOTAL_METRICS, where=pc.field("quantity") == STEP)
        return cls(read_latest(lake, GROUP_FORECASTS), read_peaks(lake), scores)

    @cached_property
    def drawn_groups(self) -> list[tuple[str, ...]]:
        """The portfolio first, and electricity first. Then the largest groups."""
        sizes = self.groups.groupby(GROUP)["mean"].sum().abs()
        order = sorted(sizes.index, key=lambda key: (key[0] != ALL, key[2] != "electricity", -sizes[key]))
        return order[:_MOST_GROUPS_DRAWN]

    def members(self, roster: pd.DataFrame, settings: ForecastSettings) -> pd.DataFrame:
        """The series of the groups that are drawn, each with the `number` of its group and its `row` in the roster."""
        members = Grouping.of(roster, settings).members
        groups = (
            pd.DataFrame(self.drawn_groups, columns=GROUP).astype(members.dtypes[GROUP]).reset_index(names="number")
        )
        return members.assign(row=series_rows(roster, members)).merge(groups)[[*SERIES, "row", "number"]]

    def drawn(
        self,
        spans: Spans,
        members: pd.DataFrame,
        measured: Sequence[Mapping[int, MeasuredSums]],
        events: ShownEvents,
        explanations: pd.DataFrame,
    ) -> Iterator[dict[str, Any]]:
        """Yields the view of each group that is drawn. `measured` has each shard's sums, by the group's number."""
        rows = self.groups.groupby(GROUP).indices
        peaks, scores = peak_views(self.peaks, GROUP), self.scores.dropna(subset="group").set_index(GROUP)
        nothing = MeasuredSums.of(np.zeros((0, RECENT_DAYS * 24 * 60 // spans.minutes)))
        for number, key in enumerate(self.drawn_groups):
            intervals, load = (
                self.groups.iloc[rows[key]],
                sum((shard_sums[number] for shard_sums in measured if number in shard_sums), nothing),
            )
            values = intervals[[*QUANTILE_NAMES, "mean"]].to_numpy() * 60 / spans.minutes
            yield {
                "carrier": key[2],
                "name": group_name(key[0], key[1]),
                "note": _note(intervals.iloc[0], scores.loc[key] if key in scores.index else None),
                "events": events.shared_by(members.row[members.number == number].to_numpy()),
                "explanation": total_explanations(
                    members[members.number == number], explanations, intervals.timezone.iloc[0]
                ),
                **peaks.get(key, {}),
                **spans.drawn(load.total(), values, intervals.interval_start.iloc[0].minute),
            }


def _note(interval: pd.Series, score: pd.Series | None) -> str:
    sentences = [
        f"The total of the {counted(interval.meters, 'meter')} of {interval.carrier}. "
        "Its interval is not the sum of theirs, but allows for how their errors move together."
        if interval.meters > 1
        else f"The only meter of {interval.carrier}.",
        interval.note if pd.notna(interval.note) else "",
    ]
    if score is not None:
        sentences.append(
            f"In its recent forecasts the 90% interval held {percent(score.coverage90_pct)} of "
            f"{counted(int(score.scored), 'interval')}, "
            f"and the mean's bias was {percent(score.bias_pct, 1, sign=True)}."
        )
    else:
        sentences.append(f"It has no scores yet. {WHEN_SCORED}")
    return " ".join(filter(None, sentences))
