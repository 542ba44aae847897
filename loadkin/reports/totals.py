"""What the forecast page shows of the portfolio's total, of groups, and of who may pass a limit."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from loadkin.lake.issued import read_latest
from loadkin.lake.lake import Lake
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.reports.events import ShownEvents
from loadkin.reports.findings import Name, meter_name
from loadkin.reports.grid import ratio
from loadkin.reports.outlook import Outlook
from loadkin.schemas.totals import ALL, DAILY_FORECASTS, GROUP, GROUP_FORECASTS, PEAK, STEP, SUBJECT, TOTAL_METRICS
from loadkin.settings.forecast import ForecastSettings
from loadkin.text import counted, percent
from loadkin.totals.groups import Grouping

MAX_MISSING_SHARE = 0.1  # Beyond this share of the load, a step's total would be more guessed than measured.
LEAST_CHANCE_SHOWN = 0.05
_MOST_GROUPS_DRAWN = 100  # Each takes about 10 kB of the page. forecasts/groups.csv has them all.


@dataclass(frozen=True)
class Totals:
    groups: pd.DataFrame
    """The latest rows of `group_forecasts`."""
    peaks: pd.DataFrame
    """For each meter and group, the row of `daily_forecasts` of its likeliest peak over the limit, else its first."""
    scores: pd.DataFrame

    @classmethod
    def read(cls, lake: Lake) -> "Totals":
        daily, scores = read_latest(lake, DAILY_FORECASTS), lake.read(TOTAL_METRICS)
        peaks = daily[daily.quantity == PEAK].sort_values(["chance_over_limit", "date"], ascending=[False, True])
        return cls(read_latest(lake, GROUP_FORECASTS), peaks.drop_duplicates(SUBJECT), scores[scores.quantity == STEP])

    def meter_peaks(self) -> dict[tuple[str, str], dict[str, Any]]:
        return {(row.meter_id, row.carrier): _peak(row) for row in self.peaks.dropna(subset="meter_id").itertuples()}

    def drawn(self, outlook: Outlook, events: ShownEvents, settings: ForecastSettings) -> Iterator[dict[str, Any]]:
        """The portfolio first, and electricity first. Then the largest groups."""
        sizes = self.groups.groupby(GROUP)["mean"].sum().abs()
        order = sorted(sizes.index, key=lambda key: (key[0] != ALL, key[2] != "electricity", -sizes[key]))
        members = Grouping.of(outlook.recent.series, settings).members
        places, rows = members.groupby(GROUP).indices, self.groups.groupby(GROUP).indices
        peaks, scores = (own.dropna(subset="group").set_index(GROUP) for own in (self.peaks, self.scores))
        for key in order[:_MOST_GROUPS_DRAWN]:
            steps, own = self.groups.iloc[rows[key]], places.get(key, np.zeros(0, int)) % len(outlook.served)
            values = steps[[*QUANTILE_NAMES, "mean"]].to_numpy() * 60 / outlook.recent.minutes
            yield {
                "carrier": key[2],
                "name": _group_name(key[0], key[1]),
                "note": _note(steps.iloc[0], scores.loc[key] if key in scores.index else None),
                "events": events.shared_by(own),
                "peak": _peak(peaks.loc[key]) if key in peaks.index else None,
                **outlook.drawn(measured_total(outlook.load[own[outlook.served[own]]]), values, steps.timezone.iloc[0]),
            }

    def limits(self) -> dict[str, Any] | None:
        """None if nobody has one."""
        limited = self.peaks.dropna(subset="chance_over_limit")
        likely = limited[limited.chance_over_limit >= LEAST_CHANCE_SHOWN]
        rows = [
            {"name": name_of(row), "day": f"{row.date:%a} {row.date.day} {row.date:%b}", "row": row}
            for row in likely.itertuples()
        ]
        return (
            {"watched": len(limited), "likely": rows, "least_pct": 100 * LEAST_CHANCE_SHOWN} if len(limited) else None
        )


def name_of(row: Any) -> Name:
    if pd.notna(row.meter_id):
        return meter_name(row.meter_id, row.carrier)
    return Name(_group_name(row.group_by, row.group), tag="group")


def _group_name(group_by: str, group: str) -> str:
    return "All meters" if group_by == ALL else f"{group_by}: {group}"


def measured_total(kwh: np.ndarray) -> np.ndarray:
    """The sum over series. One that lacks a reading counts at its mean, so that a gap does not look like a dip."""
    known = np.isfinite(kwh)
    mean = np.nan_to_num(ratio(np.nansum(kwh, axis=1), known.sum(axis=1)))
    guessed = (np.abs(mean) @ ~known > MAX_MISSING_SHARE * np.abs(mean).sum()) | ~known.any(axis=0)
    return np.where(guessed, np.nan, np.where(known, kwh, mean[:, None]).sum(axis=0))


def _peak(row: Any) -> dict[str, Any]:
    limit = {"limit_kw": row.limit_kw, "chance_pct": 100 * row.chance_over_limit} if pd.notna(row.limit_kw) else {}
    return {"day": (row.date - pd.Timestamp(0).date()).days, "kw": [row.q05, row.q50, row.q95], **limit}


def _note(step: pd.Series, score: pd.Series | None) -> str:
    sentences = [
        f"The total of the {counted(step.meters, 'meter')} of {step.carrier}. "
        "Its interval is not the sum of theirs, but allows for how their errors move together."
        if step.meters > 1
        else f"The only meter of {step.carrier}.",
        step.note if pd.notna(step.note) else "",
    ]
    if score is not None:
        sentences.append(
            f"In its recent forecasts the 90% interval held {percent(score.coverage90_pct)} of "
            f"{counted(int(score.scored), 'step')}, and the mean's bias was {percent(score.bias_pct, 1, sign=True)}."
        )
    return " ".join(filter(None, sentences))
