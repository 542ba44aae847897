"""What the forecast page shows of each series, made a shard at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from loadkin.lake.issued import read_issue
from loadkin.lake.snapshot import Snapshot
from loadkin.reports import findings
from loadkin.reports.accuracy import Losses, Tally
from loadkin.reports.anomalies import anomaly_views
from loadkin.reports.events import ShownEvents
from loadkin.reports.explanations import meter_explanations
from loadkin.reports.grid import Grid
from loadkin.reports.limits import peak_views
from loadkin.reports.meter_view import held_out_answers, not_adapted, past_forecasts, transfer_stories
from loadkin.reports.outlook import DRAWN_DAYS, Outlook, Spans
from loadkin.reports.publishing import Page, Views
from loadkin.reports.similarity import Similarity, Weeks
from loadkin.reports.totals import MeasuredSums
from loadkin.schemas.table import SERIES, series_rows
from loadkin.settings import Settings
from loadkin.shards import Shard

_WITHOUT_READINGS = {"bills": "its bills", "annual_kwh": "its annual figure"}
_WEATHER = {
    "forecast": "A weather forecast was at hand.",
    "observed": "Observed weather stood in for a weather forecast.",
    "none": "It had no weather for these hours.",
}


@dataclass(frozen=True)
class ShardRows:
    """One shard's rows of what the page holds whole. The index of `roster` is the place in the page's table."""

    shard: Shard
    roster: pd.DataFrame
    donors: pd.DataFrame
    peaks: pd.DataFrame
    events: pd.DataFrame
    transfer_stages: pd.DataFrame
    adaptations: pd.DataFrame
    members: pd.DataFrame
    """The members of the groups that are drawn, each with its `number`."""
    explanations: pd.DataFrame


@dataclass(frozen=True)
class Drawn:
    """What the page's overview needs of one shard."""

    views: Views
    next_kwh: np.ndarray
    losses: Losses
    day_types: pd.Series
    measured: dict[int, MeasuredSums]
    """The sums by the number of the group."""


@dataclass(frozen=True)
class ForecastViews:
    """Makes one shard's views. It holds what all shards share, so that any worker can call it."""

    page: Page
    inline: bool
    settings: Settings
    spans: Spans
    load: Snapshot
    forecast: Snapshot
    scored: Snapshot
    day_types: Snapshot
    anomalies: Snapshot
    donors_weeks: Weeks
    score_notes: Mapping[findings.Name, list[str]]

    def __call__(self, shard_rows: ShardRows) -> Drawn:
        roster, load = shard_rows.roster.reset_index(drop=True), self.load.only(shard_rows.shard)
        hours = Grid(roster, self.spans.start, self.spans.issued_at)
        (kwh,) = hours.read_load(load, "kwh")
        outlook = Outlook.of(self.spans, roster, load, kwh, read_issue(self.forecast.only(shard_rows.shard)))
        weeks = self.donors_weeks | hours.typical_weeks(kwh)
        similarity = Similarity.of(roster, shard_rows.donors, weeks, self.day_types.only(shard_rows.shard))
        tally = Tally.read(self.scored.only(shard_rows.shard), self.spans.recent(roster), self.spans.start)
        peaks, events = peak_views(shard_rows.peaks, SERIES), ShownEvents.of(roster, shard_rows.events)
        anomalies = anomaly_views(self.anomalies.only(shard_rows.shard), load, hours)
        stories = transfer_stories(roster, shard_rows.transfer_stages, shard_rows.adaptations)
        answers = held_out_answers(roster, shard_rows.transfer_stages)
        explanations = meter_explanations(roster, shard_rows.explanations)

        offsets = self.spans.recent(roster).offsets

        def views() -> Iterator[dict[str, Any]]:
            for row, series in enumerate(roster.itertuples()):
                name = findings.meter_name(series.meter_id, series.carrier) if self.score_notes else None
                yield {
                    **self.spans.drawn(outlook.load[row], outlook.forecast[row], offsets[row]),
                    **peaks.get((series.meter_id, series.carrier), {}),
                    **similarity.view(row),
                    **events.view(row),
                    "anomalies": anomalies.get(row),
                    "notes": series.notes + (self.score_notes.get(name, []) if name else []),
                    "served": _how_served(series),
                    "explanation": explanations.get(row, []),
                    "past": [past_forecasts(tally, row, DRAWN_DAYS)],
                    "transfer": answers.get(row, [])
                    + (stories.get(row) or not_adapted(self.settings.training.target_under_days)),
                }

        rows, measured = series_rows(roster, shard_rows.members), {}
        for number, places in shard_rows.members.groupby("number").indices.items():
            measured[int(number)] = MeasuredSums.of(outlook.load[rows[places][outlook.served[rows[places]]]])
        kept = self.page.keep(shard_rows.roster.index, views(), inline=self.inline)
        return Drawn(kept, outlook.next_kwh, tally.losses(), similarity.counted_days(), measured)


def _how_served(series: Any) -> str:
    if pd.isna(series.method):
        return "It has no forecast at this issue time."
    basis, generic = series.method.removesuffix("-generic"), series.method.endswith("-generic")
    if basis in _WITHOUT_READINGS:
        shape = "generic profiles" if generic else "the meters most like it"
        how = f"With no recent readings, it is forecast from {_WITHOUT_READINGS[basis]} and the shape of {shape}."
    elif series.method == series.requested_method:
        how = f"Forecast by {series.method}."
    else:
        reason = findings.sentence(series.fallback_reason) if pd.notna(series.fallback_reason) else ""
        how = f"Forecast by {series.method} in place of {series.requested_method}. {reason}"
    evenly = " Its readings are coarser than the forecast interval, so each hour is split evenly." * bool(
        series.split_evenly
    )
    return f"{how} {_WEATHER.get(series.weather, '')}".strip() + evenly
