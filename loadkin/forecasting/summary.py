"""Says how the series were served, or why none could be."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import pandas as pd

from loadkin.errors import NothingToForecastError
from loadkin.methods.registry import FALLBACK
from loadkin.schemas.table import SERIES, keys_of
from loadkin.text import some_names
from loadkin.times import DAY, STALE_AFTER_DAYS

log = logging.getLogger(__name__)

METHODS_WITHOUT_READINGS = "(?:bills|annual_kwh)(?:-generic)?"
"""A pattern for the `method` of a forecast from bills or from an annual figure."""


def first_intervals(forecasts: pd.DataFrame) -> pd.DataFrame:
    """One row for each series at each issue time."""
    return forecasts.drop_duplicates([*SERIES, "issued_at"])


def log_serving(served: pd.DataFrame, horizon_hours: int, named: Collection[str] = ()) -> None:
    """Logs how the series were served, given their `first_intervals`.

    A meter that was `named`, and yet has no forecast, gets a warning.
    """
    series = served if len(set(keys_of(served))) == len(served) else served.drop_duplicates(SERIES)
    log.info("Forecast %s series %d hours ahead", f"{len(series):,}", horizon_hours)
    for (method, cause), rows in _fallbacks(served):
        log.warning("%s served %s in place of %s: %s", FALLBACK, some_names(rows.meter_id), method, cause)
    for method in sorted(name for name in series.method.unique() if re.fullmatch(METHODS_WITHOUT_READINGS, name)):
        basis, _, generic = method.partition("-")
        shape = "generic profiles, as no meter has the readings to be a donor" if generic else "similar meters"
        level, names = (
            logging.WARNING if generic else logging.INFO,
            some_names(series.meter_id[series.method == method]),
        )
        log.log(level, "With no recent readings, forecast from %s and %s: %s", basis, shape, names)
    if missed := set(named) - set(series.meter_id):
        log.warning("No forecast for %s: under a day of readings, or none in the two weeks before", some_names(missed))
    if hourly := set(series.meter_id[series.split_evenly]):
        log.warning(
            "The readings of %s are coarser than the forecast interval, so their hours are split evenly",
            some_names(hourly),
        )


def report_serving(served: pd.DataFrame, horizon_hours: int) -> dict[str, Any]:
    """Works like `log_serving`, and gives the counts."""
    log_serving(served, horizon_hours)
    series = served.drop_duplicates(SERIES)
    return {
        "issued_at": served.issued_at.max().isoformat(),
        "series": len(series),
        "methods": Counter(served.drop_duplicates([*SERIES, "method"]).method),
        "weather": Counter(served.drop_duplicates([*SERIES, "weather"]).weather),
        "fallbacks": {f"{method}: {cause}": len(set(keys_of(rows))) for (method, cause), rows in _fallbacks(served)},
        "failed_methods": failed_methods(served),
        "split_evenly": int(series.split_evenly.sum()),
    }


def _fallbacks(served: pd.DataFrame) -> Iterable[tuple[Any, pd.DataFrame]]:
    return served.groupby(["requested_method", "fallback_reason"]) if served.fallback_reason.count() else ()


def failed_methods(served: pd.DataFrame) -> dict[str, str]:
    """The methods that served none of the series that they were asked for, each with the commonest cause."""
    causes = served.groupby("requested_method").fallback_reason
    return {
        str(method): str(method_causes.mode().iloc[0])
        for method, method_causes in causes
        if method_causes.notna().all()
    }


def nothing_to_forecast(
    meters: pd.DataFrame, issue_times: Collection[pd.Timestamp], option: str, details: str = ""
) -> NothingToForecastError:
    """Returns the error for these rows of `meters`.

    `option` is what sets the time, and `details` where to learn what each lacks.
    """
    first, last, issue_time = meters.first_reading_at.min(), meters.last_reading_end.max(), min(issue_times)
    if pd.isna(first):
        cause, remedy = "there are no readings, and no bills of the year before", f"Add some, or give another {option}."
    elif first >= max(issue_times):
        cause, remedy = f"the readings begin only at {first:%Y-%m-%d %H:%M} UTC", f"Give a later {option}."
    elif issue_time - last > STALE_AFTER_DAYS * DAY:
        cause = f"every meter is stale, as the readings end at {last:%Y-%m-%d %H:%M} UTC"
        remedy = f"Add newer readings, or give an earlier {option}."
    else:
        cause = f"no meter has a day of readings that end within {STALE_AFTER_DAYS} days before it"
        remedy = f"Add more readings, or give another {option}. {details}".strip()
    return NothingToForecastError(f"Nothing can be forecast at {issue_time:%Y-%m-%d %H:%M} UTC: {cause}.\n{remedy}")
