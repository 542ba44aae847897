"""Which series are forecast markedly worse than they used to be."""

from dataclasses import dataclass
from datetime import datetime

import pandas as pd

from loadkin.evaluation.scoring import DRIFT_SPAN
from loadkin.run import Run
from loadkin.schemas.serving import FORECAST_METRICS
from loadkin.schemas.table import SERIES, SeriesKey, keys_of

_WIDESPREAD_SHARE = 0.5  # Fewer drifting series are each better served by adapting to them.


@dataclass(frozen=True)
class Drift:
    starts: dict[SeriesKey, pd.Timestamp | None]
    """For each series with enough scores to tell, when its days of high error began; None if it does not drift."""

    def since(self, key: SeriesKey, data_end: datetime) -> bool:
        """Only errors in hours that a model has not seen speak against it, so one drift causes one training."""
        start = self.starts.get(key)
        return start is not None and start >= data_end

    def widespread(self, keys: list[SeriesKey], data_end: datetime) -> bool:
        judged = [self.since(key, data_end) for key in keys if key in self.starts]
        return bool(judged) and sum(judged) > _WIDESPREAD_SHARE * len(judged)


def find_drift(run: Run) -> Drift:
    columns = [*SERIES, "requested_method", "scored_until", "drift_ratio"]
    scores = run.lake.read(FORECAST_METRICS, columns=columns).dropna(subset="drift_ratio")
    scores = scores[scores.scored_until <= run.issue_time]  # They may be a later run's, if this step is run alone.
    scores = scores[scores.requested_method == scores.meter_id.map(run.method_of).astype(object)]
    drifting = scores[scores.drift_ratio > run.settings.training.drift_ratio]
    starts = dict(zip(keys_of(drifting), drifting.scored_until - DRIFT_SPAN, strict=True))
    return Drift({key: starts.get(key) for key in keys_of(scores)})
