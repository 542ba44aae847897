"""Decides whether donors, clusters or event effects are made anew, brought up to date, or left as they are."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import pandas as pd

from loadkin.fingerprint import fingerprint
from loadkin.forecasting.refitting import REFIT_DAYS
from loadkin.lake.lake import WHOLE
from loadkin.lake.manifest import Part
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_LOAD, METER_PROFILES
from loadkin.schemas.source import METERS
from loadkin.schemas.table import SeriesKey, Table
from loadkin.stages.drift import find_drift
from loadkin.times import DAY


@dataclass(frozen=True)
class Due:
    run: Run
    table: Table
    inputs: str
    """The fingerprint of all that goes into the table."""
    kept: dict[str, Any]
    """What the stage keeps from run to run, beside its configuration and the issue time of its last fresh start."""
    nothing: bool = False
    anew: bool = False
    drifted: Collection[SeriesKey] = ()
    """The series whose forecasts have worsened since that start."""

    @classmethod
    def of(cls, run: Run, table: Table, days: int, configuration: object, *, intact: bool = True) -> "Due":
        """`configuration` is the stage's settings and code. `intact` says whether its other tables still agree."""
        lake, now = run.lake, run.issue_time
        configured = fingerprint(configuration)
        load = lake.manifest(CLEAN_LOAD).content(now - days * DAY, now)
        inputs = fingerprint(
            configured, load, [lake.manifest(source_table).content() for source_table in (METERS, METER_PROFILES)], now
        )
        stored = lake.manifest(table)
        kept = stored.metadata.get("kept", {})
        anew = (
            run.request.retrain
            or not (intact and stored.parts)
            or kept.get("configuration") != configured
            or pd.Timestamp(stored.data_end) > now
            or now - pd.Timestamp(kept["started"]) >= REFIT_DAYS * DAY
        )
        if not anew and stored.fingerprint == inputs:
            return cls(run, table, inputs, kept, nothing=True)
        if not anew:
            drift, started = find_drift(run), pd.Timestamp(kept["started"])
            if not drift.widespread(list(drift.starts), started):
                return cls(run, table, inputs, kept, drifted={key for key in drift.starts if drift.since(key, started)})
        return cls(run, table, inputs, {"configuration": configured, "started": now.isoformat()}, anew=True)

    def commit(self, part: Part, metadata: dict[str, Any], **keep: Any) -> None:
        metadata, time = metadata | {"kept": self.kept | keep}, self.run.issue_time
        self.run.lake.commit(self.table, {WHOLE: part}, fingerprint=self.inputs, data_end=time, metadata=metadata)
