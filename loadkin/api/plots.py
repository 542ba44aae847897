"""`loadkin.plot`."""

from typing import Any
from zoneinfo import ZoneInfo

import matplotlib.dates
import pandas as pd
from matplotlib.axes import Axes

from loadkin.api.arguments import settings_from, whole_number
from loadkin.api.frames import Frame, Frames, as_pandas, long_readings
from loadkin.api.sources import Sources
from loadkin.errors import ArgumentError
from loadkin.evaluation.scoring import Actuals
from loadkin.reports.palette import BLUE, GREY
from loadkin.schemas.serving import LATEST_FORECASTS
from loadkin.settings import Settings
from loadkin.settings.overrides import with_fields
from loadkin.settings.section import suggest
from loadkin.times import DAY, HOUR, MAX_BACKTEST_DAYS, MINUTE, step_offsets

_NEEDED = set(LATEST_FORECASTS.schema.names) - {"interval_minutes", "mean"}  # Release 0.1 had neither.
_INTERVALS = {"90%": ("q05", "q95", 0.16), "50%": ("q25", "q75", 0.3)}  # With how opaque each is drawn.


def plot(
    forecast: Frame,
    readings: Frame | None = None,
    *,
    meter_id: str | None = None,
    carrier: str | None = None,
    timezone: str | None = None,
    days: int = 7,
    ax: Axes | None = None,
) -> Axes:
    """Draws one series' forecast, with its 50% and 90% intervals, after its recent load.

    >>> loadkin.plot(forecast, readings).figure.savefig("forecast.png")

    Args:
        forecast: From `loadkin.forecast`, a backtest of one method, or a lake. Where forecasts overlap, the one
            issued last is drawn.
        readings: As for `loadkin.forecast`. They are drawn in its steps, also those that came after the issue time.
        meter_id: The meter to draw. By default the first.
        carrier: Which of its carriers. By default electricity, or else the first.
        timezone: The clock of the time axis, and of stamps with no offset. By default as for `loadkin.forecast`.
        days: How many days of readings to show before the forecast.
        ax: Matplotlib axes to draw on. By default those of a new figure.
    """
    settings, before = settings_from(None, timezone=timezone), whole_number(days, "days", MAX_BACKTEST_DAYS) * DAY
    hours = _one_series(as_pandas(forecast), meter_id, carrier)
    meter_id, carrier = hours.meter_id.iloc[0], hours.carrier.iloc[0]
    methods, first_issue, zone = ", ".join(hours.method.unique()), hours.issued_at.min(), timezone or "UTC"
    minutes = int(hours.interval_minutes.fillna(60).iloc[-1]) if "interval_minutes" in hours else 60
    hours = hours.set_index("interval_start").asfreq(minutes * MINUTE)
    settings = with_fields(settings, "forecast", step_minutes=minutes)
    load = None
    if readings is not None:
        load, zone = _measured_load(
            as_pandas(readings),
            settings,
            meter_id,
            carrier,
            hours.index[0].floor("h") - before,
            hours.index[-1].ceil("h") + HOUR,
        )
    if ax is None:
        import matplotlib.pyplot as plt  # It chooses a backend, which a caller with axes of its own does not need.

        ax = plt.subplots(figsize=(10, 3.6), layout="constrained")[1]
    if load is not None:
        ax.plot(load.index, load, color="black", linewidth=1, label="Measured", zorder=3)
    ax.plot(hours.index, hours.q50, color=BLUE, linewidth=1.8, label="Median")
    for name, (low, high, alpha) in _INTERVALS.items():
        ax.fill_between(
            hours.index, hours[low], hours[high], color=BLUE, alpha=alpha, linewidth=0, label=f"{name} interval"
        )
    ax.axvline(first_issue, color=GREY, linewidth=1, linestyle=":")
    ticks = matplotlib.dates.AutoDateLocator(tz=ZoneInfo(zone))
    ax.xaxis.set(major_locator=ticks, major_formatter=matplotlib.dates.ConciseDateFormatter(ticks, tz=ZoneInfo(zone)))
    ax.set(xlabel=zone, ylabel="kWh an hour" if minutes == 60 else f"kWh in {minutes} minutes", xmargin=0.01)
    ax.set_title(f"{meter_id}: {carrier}, by {methods}", loc="left", parse_math=False)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small", borderaxespad=0)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _one_series(forecast: Any, meter_id: str | None, carrier: str | None) -> pd.DataFrame:
    """Returns a row for each interval, in order."""
    if not isinstance(forecast, pd.DataFrame) or forecast.empty or _NEEDED - set(forecast):
        raise ArgumentError("forecast: give the frame that loadkin.forecast gives, or a backtest's .forecasts.")
    rows = forecast.assign(meter_id=forecast.meter_id.astype(str))
    for name, wanted in (("meter_id", meter_id), ("carrier", carrier)):
        known = list(rows[name].unique())
        chosen = str(wanted) if wanted is not None else "electricity" if "electricity" in known else known[0]
        if chosen not in known:
            raise ArgumentError(f'{name}: the forecast has no "{chosen}". {suggest(chosen, known)[:200]}')
        rows = rows[rows[name] == chosen]
    rows = rows.assign(**{name: pd.to_datetime(rows[name], utc=True) for name in ("issued_at", "interval_start")})
    order = ["interval_start", "issued_at", *(["revision"] if "revision" in rows else [])]
    if rows.duplicated(order).any():
        raise ArgumentError('forecast: it holds several methods. Pick one, as in forecast[forecast.method == "auto"].')
    return rows.sort_values(order).drop_duplicates("interval_start", keep="last")


def _measured_load(
    readings: Any, settings: Settings, meter_id: str, carrier: str, start: pd.Timestamp, end: pd.Timestamp
) -> tuple[pd.Series, str]:
    """The steps that a forecast is scored on, with NaN between them; and the meter's clock."""
    rows = long_readings(readings)
    rows = rows[rows.meter_id == meter_id]
    rows.attrs = readings.attrs
    sources = Sources.of(Frames(rows), settings, pd.Timestamp.now("UTC")) if len(rows) else None
    if sources is None or carrier not in set(sources.meters.carrier):
        raise ArgumentError(f'readings: it has none of "{meter_id}" ({carrier}). Give those that were forecast.')
    minutes = settings.forecast.step_minutes
    steps = Actuals(sources.cleaned(end, end).load, sources.meters, minutes).between(start, end)
    steps = steps[(steps.carrier == carrier) & (steps.interval_minutes == minutes)]
    offset = step_offsets(sources.meters[sources.meters.carrier == carrier], minutes)[0]
    steps = steps[(steps.interval_start.dt.minute - offset) % minutes == 0]
    steps = steps.sort_values(["interval_start", "split_evenly"]).drop_duplicates("interval_start")
    return steps.set_index("interval_start").kwh.asfreq(minutes * MINUTE), sources.meters.timezone[0]
