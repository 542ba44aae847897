"""What the quality page and its CSV files show of each series, made a shard at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from loadkin.lake.snapshot import Snapshot
from loadkin.reports.completeness import Completeness
from loadkin.reports.faults import FaultWords
from loadkin.reports.grid import Grid, epoch_hour, packed_steps
from loadkin.reports.publishing import Page, Views
from loadkin.reports.quality_csv import completeness_lines, fault_lines, verdict_lines
from loadkin.schemas.table import series_rows
from loadkin.shards import Shard


@dataclass(frozen=True)
class QualityViews:
    """All that the shards share. Any worker may call it."""

    page: Page
    inline: bool
    load: Snapshot
    start: pd.Timestamp
    end: pd.Timestamp
    days: range
    """Since 1970, those that the span touches on any meter's clock."""
    words: Mapping[str, FaultWords]
    remedies: Mapping[str, list[str]]
    """The remedies by meter."""

    def __call__(self, item: tuple[Shard, pd.DataFrame, pd.DataFrame]) -> tuple[Views, pd.DataFrame]:
        """Maps a shard's roster and faults to its views, and for each series its `days` and its lines of CSV."""
        shard, listed, faults = item
        roster = listed.reset_index(drop=True)
        grid, faults = Grid(roster, self.start, self.end), faults.assign(row=series_rows(roster, faults))
        kwh, measured, filled = grid.read_load(self.load.only(shard), "kwh", "measured_kwh", "filled")
        drawn: dict[int, list[tuple[str, int, int]]] = {}
        for fault in faults.itertuples():
            drawn.setdefault(fault.row, []).append((fault.kind, epoch_hour(fault.start), epoch_hour(fault.end)))

        def views() -> Iterator[dict[str, Any]]:
            for row, series in enumerate(roster[["meter_id", "status", "notes"]].itertuples()):
                remedies = self.remedies.get(series.meter_id, []) if series.status != "fine" else []
                view: dict[str, Any] = {"notes": series.notes, "remedies": remedies, "faults": drawn.get(row, [])}
                if view["faults"]:
                    read = np.where(np.isnan(measured[row]) & (filled[row] == 0), kwh[row], measured[row])
                    # A filled stretch is drawn from the reading before it to the one after.
                    touched = np.convolve(filled[row] == 1, np.ones(3), "same") > 0
                    view["measured"] = packed_steps(grid.start, read, 60, grid.offsets[row])
                    view["cleaned"] = packed_steps(
                        grid.start, np.where(touched, kwh[row], np.nan), 60, grid.offsets[row]
                    )
                yield view

        completeness = Completeness.of(grid, filled == 0, self.days)
        columns = {
            "days": completeness.letters(),
            "verdict_line": verdict_lines(roster),
            "fault_lines": fault_lines(faults, roster, self.words),
            "completeness_line": completeness_lines(completeness),
        }
        return self.page.keep(listed.index, views(), inline=self.inline), pd.DataFrame(columns, listed.index)
