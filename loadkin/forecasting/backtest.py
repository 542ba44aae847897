"""A backtest: models are trained once, and then a loop over issue times forecasts and scores."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date, timedelta

import pandas as pd

from loadkin.evaluation.calibration import RECENT_DAYS
from loadkin.evaluation.scoring import Actuals, score_rows
from loadkin.features.dataset import Dataset
from loadkin.forecasting.predicting import CALIBRATION_COLUMNS, Model, forecast_at, recent_history
from loadkin.settings import Settings
from loadkin.times import DAY, HOUR, local_midnight

Issues = Mapping[pd.Timestamp, frozenset[str]]
"""The meters to forecast at each issue time, oldest time first."""


@dataclass(frozen=True)
class Backtest:
    start: date
    days: int
    meters: tuple[str, ...] = ()
    """The meters to forecast; empty means all."""
    history_days: int | None = None
    """Hides the older readings of those meters."""

    def chosen(self, meters: pd.DataFrame) -> pd.Series:
        """Which rows of `meters` are to be forecast."""
        return meters.meter_id.isin(self.meters or meters.meter_id)

    def hide_history(self, meters: pd.DataFrame) -> pd.DataFrame:
        """With a later `first_reading_at` where readings are hidden: cleaning passes over those before it."""
        if self.history_days is None:
            return meters
        first_day = self.start - timedelta(days=self.history_days)
        shown_from = meters.timezone.map({zone: local_midnight(first_day, zone) for zone in set(meters.timezone)})
        hidden = self.chosen(meters) & (meters.first_reading_at < shown_from)
        return meters.assign(first_reading_at=meters.first_reading_at.mask(hidden, shown_from))

    def issues(self, meters: pd.DataFrame) -> Issues:
        """Each meter is forecast from its own local midnight."""
        issues: dict[pd.Timestamp, frozenset[str]] = {}
        for zone, own in meters[self.chosen(meters)].groupby("timezone"):
            for day in range(self.days):
                time = local_midnight(self.start + timedelta(days=day), str(zone))
                issues[time] = issues.get(time, frozenset()) | frozenset(own.meter_id)
        return dict(sorted(issues.items()))


def replay(
    dataset: Dataset,
    issues: Issues,
    models: Mapping[str, Model],
    requested: Mapping[str, str],
    donors: pd.DataFrame,
    settings: Settings,
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Rows of `forecasts` and of `scored_hours`, for each issue time that has a series to forecast.

    The dataset is as of the first of them, and cleaned to the end of the last horizon. Each forecast is calibrated
    on the earlier ones, as far as their readings were known by then.
    """
    history, actuals = recent_history(dataset, models, max(issues)), Actuals(dataset.load)
    earlier: pd.DataFrame | None = None
    for time, meter_ids in issues.items():
        own = {meter_id: requested[meter_id] for meter_id in meter_ids}
        forecast = forecast_at(time, history, models, own, donors, settings, earlier)
        if forecast.empty:
            continue
        scored = score_rows(forecast, actuals.between(time, time + dataset.horizon_hours * HOUR))
        yield forecast, scored
        hours = scored[CALIBRATION_COLUMNS].assign(known_at=scored.known_at.fillna(scored.interval_start + HOUR))
        recent = None if earlier is None else earlier[earlier.issued_at >= time - RECENT_DAYS * DAY]
        earlier = hours if recent is None or recent.empty else pd.concat([recent, hours], ignore_index=True)
