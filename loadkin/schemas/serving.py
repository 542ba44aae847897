"""Models, the forecasts that they issued, and their scores."""

from loadkin.quantiles import BOUND_NAMES, QUANTILE_NAMES
from loadkin.schemas.table import (
    CARRIER,
    COUNT,
    DATE,
    FLAG,
    INTERVAL_START,
    METER_ID,
    REAL,
    TEXT,
    TEXTS,
    TIME,
    Column,
    Table,
)

QUANTILES = tuple(
    Column(name, REAL, "Quantiles of the interval's load, in kWh; `q50` is the median.") for name in QUANTILE_NAMES
)
BOUNDS = tuple(
    Column(name, REAL, "No quantile lies beyond these bounds, which may be infinite. Null in older rows.")
    for name in BOUND_NAMES
)
ISSUED_AT = Column("issued_at", TIME, "The issue time.")
INTERVAL_MINUTES = Column(
    "interval_minutes",
    COUNT,
    "Length of the interval. It is null in rows from the first release, which are all hourly.",
)
MEAN = Column("mean", REAL, "The expected load in the interval, in kWh. Unlike quantiles, means add up.")
_MEAN_SHIFT = Column("mean_shift", REAL, "What calibration added to the mean, in widths of the 90% interval.")
_METHOD = Column("method", TEXT, "The method that served: the one asked for, or its fallback.")
_REQUESTED = Column("requested_method", TEXT, "The method that was asked for.")
_WEATHER = Column("weather", TEXT, "`forecast`, `observed` (standing in for a forecast) or `none`.")
_LEAD = Column("lead_hours", COUNT, "Hours from the issue time to the start of the interval.")
_HISTORY = Column("history_days", REAL, "Days of history that the series had at the issue time.")
SPREAD = Column(
    "spread_factor",
    REAL,
    "The conformal scale: what calibration multiplied each quantile's distance from the median by.",
)

_TRAINED_AT = Column("trained_at", TIME, "When the model was trained, by the wall clock.")
_REASON = Column("reason", TEXT, "Why the model was trained.")
_DATA_START = Column("data_start", TIME, "Start of the readings that the model saw.")
_DATA_END = Column("data_end", TIME, "End of the readings that the model saw.")
_RECIPE = (
    Column("horizon_hours", COUNT, "The horizon that the model was trained for."),
    Column("seed", COUNT, "The random seed."),
    Column("settings", TEXT, "The method's settings, with those from a hyperparameter search, as a JSON object."),
    Column("device", TEXT, "The device that the model was trained on."),
)
LAST_WEEK_NAMES = [f"last_week_{name}" for name in QUANTILE_NAMES]

MODELS = Table(
    "models",
    "Every version of each method's shared model. A record stays when its weights are pruned.",
    (
        Column("version", TEXT, "The method and a number, such as `auto-3`."),
        Column("method", TEXT, "The method that the model belongs to."),
        Column(
            "status", TEXT, "`serving`, `replaced`, `rolled_back`, `rejected` (by the promotion check) or `failed`."
        ),
        Column("stored", FLAG, "Whether its weights are still kept."),
        _REASON,
        _TRAINED_AT,
        _DATA_START,
        _DATA_END,
        Column("series", COUNT, "Series that it learnt from."),
        Column("donors", COUNT, "Those of them that were ranked as a donor of another."),
        *_RECIPE,
        Column("gate", TEXT, "The result of the promotion check: `passed`, `failed` or `skipped`."),
        Column("gate_loss_pct", REAL, "Its pinball loss on the held-out week, as a share of load."),
        Column("gate_bar_pct", REAL, "The loss that it had to match, within `gate_tolerance_pct`."),
        Column("note", TEXT, "What it was compared with, why the promotion check was skipped, or why training failed."),
    ),
)

MODEL_WEIGHTS = Table("model_weights", "The shared models: a safetensors file for each stored version.", ())

ADAPTATIONS = Table(
    "adaptations",
    "For each target, the adapted model that serves and what adapting gained.",
    (
        METER_ID,
        CARRIER,
        Column("method", TEXT, "The method that the model belongs to."),
        Column("version", TEXT, "The adapted model; null if adapting failed."),
        Column("shared_version", TEXT, "The shared model that it was adapted from."),
        _REASON,
        _TRAINED_AT,
        _DATA_START,
        _DATA_END,
        Column("history_days", REAL, "Days of history that the target had."),
        *_RECIPE,
        Column("donors", TEXTS, "The meters that it learnt from."),
        Column("weight", REAL, "Share of the adapted model in the forecast; for a paper's method, of its correction."),
        Column("gain_pct", REAL, "Fall in pinball loss against the shared model on held-out days; null if unmeasured."),
        Column("held_out_days", COUNT, "Days on which the gain was measured."),
        Column("error", TEXT, "Why adapting failed, if it did."),
        Column("pack", TEXT, "The part of `adapted_weights` that held it."),
        Column("fingerprint", TEXT, "A hash of the shared model, donors, settings and code that it was made from."),
    ),
)

ADAPTATION_HISTORY = Table(
    "adaptation_history",
    "The record of every adapted model there has been, by the month in which its data ends.",
    ADAPTATIONS.columns,
)

TRANSFER_STEPS = Table(
    "transfer_steps",
    "For each series that `auto` or `ensemble` serves, each transfer stage, its share and what it gained.",
    (
        METER_ID,
        CARRIER,
        Column("method", TEXT, "The method that the model belongs to."),
        Column("step", TEXT, "The transfer stage: `starter`, `tuning` (fine-tuning), `chronos` or `adaptation`."),
        Column("share", REAL, "The share of this stage in the forecast, from 0 (it does not serve) to 1."),
        Column(
            "gain_pct",
            REAL,
            "Fall in pinball loss against the stage before, or for the first against `profile`; null if unmeasured.",
        ),
        Column("held_out_days", COUNT, "Days on which the gain was measured. The stage did not learn from them."),
        Column("note", TEXT, "Why it has this share."),
        Column("shared_version", TEXT, "The shared model."),
        Column("data_end", TIME, "End of the readings that the shared model's stages were measured on."),
    ),
)

ADAPTED_WEIGHTS = Table("adapted_weights", "The adapted models that serve, many to a safetensors file.", ())

LATEST_FORECASTS = Table(
    "latest",
    "The columns of `forecasts/latest.parquet` and `forecasts/latest.csv`.",
    (METER_ID, CARRIER, ISSUED_AT, INTERVAL_START, _METHOD, *QUANTILES, INTERVAL_MINUTES, MEAN),
)

FORECASTS = Table(
    "forecasts",
    "Every forecast that was issued, by month of issue.",
    (
        *LATEST_FORECASTS.columns,
        _REQUESTED,
        Column("revision", COUNT, "0 for a series' first live forecast at this issue time, which is the one scored."),
        Column("model_version", TEXT, "The shared model that served; null after a fallback."),
        Column("adapted_version", TEXT, "The adapted model that served, if any."),
        _WEATHER,
        _HISTORY,
        SPREAD,
        _MEAN_SHIFT,
        Column(
            "split_evenly",
            FLAG,
            "Whether its readings are coarser than the forecast interval, so that its hours are split evenly.",
        ),
        Column("fallback_reason", TEXT, "Why the method that was asked for did not serve; null if it did."),
        *(Column(name, REAL, "The quantiles by `last-week`, issued at the same time.") for name in LAST_WEEK_NAMES),
        *BOUNDS,
    ),
)

EXPLANATIONS = Table(
    "explanations",
    "Why the first two days of the latest forecast differ from usual days, for the forecast page.",
    (
        METER_ID,
        CARRIER,
        Column("date", DATE, "The local day."),
        Column("start", TIME, "Start of the day's first forecast interval."),
        Column("end", TIME, "End of its last."),
        Column("mean", REAL, "The expected load in those intervals, in kWh."),
        Column("baseline", REAL, "Their usual load, in kWh."),
        Column("warming_c", REAL, "By how much their temperature lies above that of the usual days."),
        Column("causes", TEXT, "The kWh of each cause but recent load, as a JSON object; null if not attributed."),
    ),
    public=False,
)

BACKTEST_FORECASTS = Table(
    "backtest_forecasts",
    "The columns of `backtest --out`, and of a backtest's `.forecasts` in Python.",
    (
        *LATEST_FORECASTS.columns,
        _REQUESTED,
        _WEATHER,
        Column("actual_kwh", REAL, "The load that the interval was scored against; null if it has no valid reading."),
    ),
)

SCORED_HOURS = Table(
    "scored_hours",
    "Each forecast interval whose reading has come, by month of issue.",
    (
        *LATEST_FORECASTS.columns,
        _REQUESTED,
        _LEAD,
        _HISTORY,
        SPREAD,
        _MEAN_SHIFT,
        Column("kwh", REAL, "The load that was measured."),
        Column("pinball_kwh", REAL, "Pinball loss, the mean over the quantiles."),
        Column("last_week_pinball_kwh", REAL, "The pinball loss of `last-week`, issued at the same time."),
        Column("covered", FLAG, "Whether the load lay in the 90% interval."),
    ),
)

FORECAST_METRICS = Table(
    "forecast_metrics",
    "The scores of each series over its recent forecasts, or over a whole backtest.",
    (
        METER_ID,
        CARRIER,
        _REQUESTED,
        Column("hours", COUNT, "Forecast hours that were scored."),
        Column("mean_abs_kwh", REAL, "Mean absolute load of an interval in them."),
        Column("mae_kwh", REAL, "Mean absolute error of the median."),
        Column("rmse_kwh", REAL, "Root mean squared error of the median."),
        Column("cv_rmse_pct", REAL, "RMSE over the mean load; null unless that is positive."),
        Column("mape_pct", REAL, "Mean absolute percentage error; null where a load is zero."),
        Column("r2", REAL, "Coefficient of determination; null for a constant load."),
        Column("pinball_kwh", REAL, "Pinball loss, the mean over the quantiles."),
        Column("winkler_kwh", REAL, "Winkler score of the 90% interval."),
        Column("coverage90_pct", REAL, "Share of hours inside the 90% interval."),
        Column("skill_pct", REAL, "Fall in pinball loss against `last-week`."),
        Column("scored_until", TIME, "End of the newest hour that was scored."),
        Column("drift_ratio", REAL, "Pinball loss of the last two scored days, over that of the days before."),
        INTERVAL_MINUTES,
        Column("bias_pct", REAL, "By how much the means lay above the load in all, as a share of the absolute load."),
    ),
)
