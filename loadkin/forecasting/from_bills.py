"""Forecasts the hours ahead of the series that no method can serve, from their bills or their annual figure."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from loadkin.events.known import KnownEvents
from loadkin.features.dataset import Dataset
from loadkin.features.history import History
from loadkin.features.portfolio import RECENT_SPAN_DAYS
from loadkin.longterm.bills import Bills
from loadkin.longterm.fitting import Fit
from loadkin.longterm.model import LongTermModel
from loadkin.longterm.spread import SeriesOutlook
from loadkin.quantiles import BOUND_NAMES, KWH_DECIMALS, QUANTILE_NAMES
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.table import SERIES, series_rows
from loadkin.settings import Settings
from loadkin.times import DAY, HOUR, step_offsets


@dataclass(frozen=True)
class FromBills:
    bills: Bills = field(default_factory=Bills)
    model: LongTermModel | None = None
    """None if every billed series has readings to be forecast from."""

    @classmethod
    def learnt(
        cls, dataset: Dataset, bills: Bills, events: KnownEvents, settings: Settings, kept: History | None = None
    ) -> "FromBills":
        forecastable = dataset.profiles[dataset.profiles.verdict != "not_forecastable"]
        if not bills or (series_rows(forecastable, bills.meters) >= 0).all():
            return cls(bills)
        return cls(bills, LongTermModel.learnt(dataset, events, settings, kept))

    def completed(
        self,
        forecast: pd.DataFrame,
        dataset: Dataset,
        requested: Mapping[str, str],
        settings: Settings,
        lag_hours: int = 0,
    ) -> pd.DataFrame:
        """Adds rows of `forecasts` for the `requested` meters' billed series that have none, at the dataset's time.

        Their `method` is `bills` or `annual_kwh`, followed by `-generic` if the portfolio had no donor.
        """
        if self.model is None:
            return forecast
        # The model is fitted as of the last hour that had been delivered.
        dataset = replace(dataset, issue_time=dataset.issue_time - lag_hours * HOUR)
        bills = self.bills.known_at(dataset.issue_time)
        series = bills.with_meters(dataset.meters)
        wanted = (series_rows(bills.meters, series) >= 0) & series.meter_id.isin(list(requested))
        series = series[wanted & (series_rows(forecast.drop_duplicates(SERIES), series) < 0)]
        fits = self.model.fits(dataset, series, bills, lag_hours + settings.forecast.horizon_hours)
        if not (pieces := [_rows(fit, requested, settings.forecast.step_minutes, lag_hours) for fit in fits]):
            return forecast
        rows = pd.concat([forecast, *pieces] if len(forecast) else pieces)
        return rows.sort_values(SERIES, kind="stable", ignore_index=True)

    def history_for_totals(self, recent: History | None, dataset: Dataset, settings: Settings) -> History:
        """The recent history as it is, or read again with a row for each billed series."""
        if recent is not None and self.model is None:
            return recent
        dataset = with_billed_series(dataset, self.bills)
        history = dataset.history(RECENT_SPAN_DAYS, series=dataset.begun(), step_minutes=settings.forecast.step_minutes)
        return replace(history, lag_hours=recent.lag_hours if recent else 0)


def with_billed_series(dataset: Dataset, bills: Bills) -> Dataset:
    """Returns the dataset for totals, which add up the series that have begun.

    A billed series counts as one whose readings are missing.
    """
    if not (bills := bills.known_at(dataset.issue_time)):
        return dataset
    meters, begun_by = bills.with_meters(dataset.meters), dataset.issue_time - 15 * DAY
    unread = (series_rows(bills.meters, meters) >= 0) & ~(meters.first_reading_at < begun_by)
    return replace(dataset, meters=meters.assign(first_reading_at=meters.first_reading_at.mask(unread, begun_by)))


def _rows(fit: Fit, requested: Mapping[str, str], minutes: int, lag_hours: int) -> pd.DataFrame:
    block, times, steps = fit.block, fit.block.times[lag_hours:], 60 // minutes
    outlooks = [SeriesOutlook.of(fit, row, slice(lag_hours, None)) for row in range(len(block.series))]
    values = np.array([np.column_stack([outlook.quantiles(), outlook.mean]) for outlook in outlooks], float)
    leads = step_offsets(block.series[:1], minutes)[0] + np.arange(0, 60 * len(times), minutes)
    series = block.series[SERIES].assign(
        method=[
            fit.basis(row).replace("readings", "bills") + "-generic" * (not fit.has_donors[row])
            for row in range(len(outlooks))
        ],
        requested_method=block.series.meter_id.map(requested),
        history_days=0.0,
        **dict(zip(BOUND_NAMES, (block.floors.astype(float), np.inf), strict=True)),
    )
    rows = series.loc[series.index.repeat(len(leads))].assign(
        issued_at=times[0],
        interval_start=times[0] + pd.to_timedelta(np.tile(leads, len(series)), unit="min"),
        interval_minutes=minutes,
        revision=0,
        weather=block.weather_source if block.climate.known.ravel()[block.slots].any() else "none",
        spread_factor=1.0,
        mean_shift=0.0,
        split_evenly=steps > 1,
    )
    rows[[*QUANTILE_NAMES, "mean"]] = (values.repeat(steps, axis=1) / steps).round(KWH_DECIMALS).reshape(len(rows), -1)
    return FORECASTS.conform(rows.assign(**dict.fromkeys(set(FORECASTS.schema.names) - set(rows)))).to_pandas()
