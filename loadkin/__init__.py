"""Loadkin forecasts energy load, above all for new meters, by learning from similar ones.

    import loadkin

    readings = loadkin.read("usage.csv", timezone="Europe/London")
    forecast = loadkin.forecast(readings)
    loadkin.plot(forecast, readings)

`fit` gives a model to predict with, save and `load`. `forecast_totals` adds groups and days, `backtest` and `score`
measure accuracy, `check` gives each meter's verdict, and `open_lake` reads what `loadkin run` has stored. To write a
method of your own, start at `Method`. For months ahead, use `forecast_long_term`.

The names in `__all__` are public, and later releases keep them working. Every submodule is private.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from loadkin.api.backtests import BacktestResult, backtest
    from loadkin.api.files import read
    from loadkin.api.forecaster import Forecaster, fit, load
    from loadkin.api.forecasts import TotalsResult, anomalies, check, forecast, forecast_totals
    from loadkin.api.lakes import LakeReader, open_lake
    from loadkin.api.long_term import LongTermResult, forecast_long_term
    from loadkin.api.method_checks import check_method
    from loadkin.api.plots import plot
    from loadkin.api.scores import score
    from loadkin.errors import CannotServeError, LoadkinError
    from loadkin.methods.protocol import Adapted, Method, Task, Weights
    from loadkin.quantiles import LEVELS

__version__ = "0.3.2"
__all__ = [
    "LEVELS",
    "Adapted",
    "BacktestResult",
    "CannotServeError",
    "Forecaster",
    "LakeReader",
    "LoadkinError",
    "LongTermResult",
    "Method",
    "Task",
    "TotalsResult",
    "Weights",
    "__version__",
    "anomalies",
    "backtest",
    "check",
    "check_method",
    "fit",
    "forecast",
    "forecast_long_term",
    "forecast_totals",
    "load",
    "open_lake",
    "plot",
    "read",
    "score",
]

# Each is imported when it is first used, since pandas alone takes longer to load than `loadkin --help` may.
_NAMES_BY_MODULE = {
    "api.backtests": ("BacktestResult", "backtest"),
    "api.files": ("read",),
    "api.forecaster": ("Forecaster", "fit", "load"),
    "api.forecasts": ("TotalsResult", "anomalies", "check", "forecast", "forecast_totals"),
    "api.lakes": ("LakeReader", "open_lake"),
    "api.long_term": ("LongTermResult", "forecast_long_term"),
    "api.method_checks": ("check_method",),
    "api.plots": ("plot",),
    "api.scores": ("score",),
    "errors": ("CannotServeError", "LoadkinError"),
    "methods.protocol": ("Adapted", "Method", "Task", "Weights"),
    "quantiles": ("LEVELS",),
}

if not TYPE_CHECKING:  # A type checker would take any misspelt name for one that this supplies.

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names:
                return getattr(_import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
