"""Forecasts the hours ahead from bills or an annual figure, and hands over to a series' method as readings come."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from loadkin.events.known import KnownEvents
from loadkin.features.dataset import Dataset
from loadkin.features.history import History
from loadkin.features.portfolio import RECENT_SPAN_DAYS
from loadkin.forecasting.predicting import IssuedForecast
from loadkin.longterm.bills import Bills
from loadkin.longterm.blocks import Block
from loadkin.longterm.fitting import Fit
from loadkin.longterm.model import LongTermModel
from loadkin.longterm.spread import SeriesOutlook
from loadkin.methods.registry import REFERENCE
from loadkin.quantiles import BOUND_NAMES, KWH_DECIMALS, QUANTILE_NAMES
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.table import SERIES, series_rows
from loadkin.settings import Settings
from loadkin.times import DAY, HOUR, step_offsets

_HANDOVER_DAYS = 7  # By then a series has had a working day, also if its readings began at Easter.
_MOST_SHARE = 0.5
_STEP = [*SERIES, "interval_start"]
_VALUES = [*QUANTILE_NAMES, "mean"]


@dataclass(frozen=True)
class FromBills:
    bills: Bills = field(default_factory=Bills)
    model: LongTermModel | None = None
    """None if every billed series has been handed over to its method."""

    @classmethod
    def learnt(
        cls, dataset: Dataset, bills: Bills, events: KnownEvents, settings: Settings, kept: History | None = None
    ) -> "FromBills":
        if not bills:
            return cls(bills)
        profiles = dataset.profiles
        handed_over = profiles[(profiles.verdict != "not_forecastable") & (profiles.history_days >= _HANDOVER_DAYS)]
        if (series_rows(handed_over, bills.meters) >= 0).all():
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

        Their `method` is `bills` or `annual_kwh`, followed by `-generic` if the portfolio had no donor. The rows of
        those whose readings have only begun are blended with such a forecast.
        """
        if self.model is None:
            return forecast
        # The model is fitted as of the last hour that had been delivered.
        dataset = replace(dataset, issue_time=dataset.issue_time - lag_hours * HOUR)
        bills = self.bills.known_at(dataset.issue_time)
        series = bills.with_meters(dataset.meters)
        wanted = (series_rows(bills.meters, series) >= 0) & series.meter_id.isin(list(requested))
        handed_over = (forecast.history_days >= _HANDOVER_DAYS) | (forecast.method == REFERENCE)
        series = series[wanted & (series_rows(forecast[handed_over].drop_duplicates(SERIES), series) < 0)]
        fits = self.model.fits(dataset, series, bills, lag_hours + settings.forecast.horizon_hours)
        if not (pieces := [_rows(fit, requested, settings.forecast.step_minutes, lag_hours) for fit in fits]):
            return forecast
        rows = pd.concat(pieces, ignore_index=True)
        if len(forecast):
            unserved = series_rows(forecast.drop_duplicates(SERIES), rows) < 0
            rows = pd.concat([_blended(forecast, rows[~unserved]), rows[unserved]])
        return rows.drop(columns="share").sort_values(SERIES, kind="stable", ignore_index=True)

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


def as_completed(issued: IssuedForecast, forecast: pd.DataFrame) -> IssuedForecast:
    """Takes the rows from what `FromBills.completed` made of them, so that an explanation adds up to those."""
    if forecast is issued.forecast:
        return issued
    return replace(issued, forecast=issued.forecast[_STEP].merge(forecast)[forecast.columns])


def _blended(forecast: pd.DataFrame, from_bills: pd.DataFrame) -> pd.DataFrame:
    """Moves the rows that both have towards the second, by its column `share`."""
    places = pd.MultiIndex.from_frame(forecast[_STEP]).get_indexer(pd.MultiIndex.from_frame(from_bills[_STEP]))
    rows, share, blended = forecast.iloc[places], from_bills[["share"]].to_numpy(), forecast.copy()
    values = (1 - share) * rows[_VALUES].to_numpy() + share * from_bills[_VALUES].to_numpy()
    values = np.clip(values, *rows[BOUND_NAMES].to_numpy().T[..., None]).round(KWH_DECIMALS)
    blended.iloc[places, blended.columns.get_indexer(pd.Index(_VALUES))] = values
    return blended


def _shares(block: Block) -> np.ndarray:
    """[series, times] the weight of the bills' forecast beside that of a series' method.

    A weekend's readings say little of Monday. In all other cases, a day of readings beats any blend with the bills.
    """
    working_hours = (block.ordinary & np.isfinite(block.load))[:, ~block.weekend].sum(axis=(1, 2))
    return np.outer(_MOST_SHARE * (1 - working_hours / 24).clip(min=0), ~block.weekend[block.slots // 24])


def _rows(fit: Fit, requested: Mapping[str, str], minutes: int, lag_hours: int) -> pd.DataFrame:
    block, times, steps = fit.block, fit.block.times[lag_hours:], 60 // minutes
    outlooks = [SeriesOutlook.of(fit, row, slice(lag_hours, None)) for row in range(len(block.series))]
    values = np.array([np.column_stack([outlook.quantiles(), outlook.mean]) for outlook in outlooks], float)
    leads = step_offsets(block.series[:1], minutes)[0] + np.arange(0, 60 * len(times), minutes)
    series = block.series[SERIES].assign(
        method=[
            ("bills" if has_bills else "annual_kwh") + "-generic" * (not has_donors)
            for has_bills, has_donors in zip(block.has_bills, fit.has_donors, strict=True)
        ],
        requested_method=block.series.meter_id.map(requested),
        history_days=0.0,
        **dict(zip(BOUND_NAMES, block.bounds.astype(float), strict=True)),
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
    rows[_VALUES] = (values.repeat(steps, axis=1) / steps).round(KWH_DECIMALS).reshape(len(rows), -1)
    rows = FORECASTS.conform(rows.assign(**dict.fromkeys(set(FORECASTS.schema.names) - set(rows)))).to_pandas()
    return rows.assign(share=_shares(block)[:, lag_hours:].repeat(steps))
