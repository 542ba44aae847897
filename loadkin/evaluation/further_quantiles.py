"""Quantiles beside the seven. They are not stored, but read off each row's distribution when it is handed to a user."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.evaluation.distributions import values_at
from loadkin.quantiles import BOUND_NAMES, KWH_DECIMALS, QUANTILE_NAMES, quantile_name


def further_quantiles(rows: pd.DataFrame | pa.Table, levels: Sequence[float]) -> dict[str, np.ndarray]:
    """The columns of these levels by name, for rows of `forecasts`, `group_forecasts` or `daily_forecasts`."""
    if not levels:
        return {}
    values = np.clip(values_at(_columns(rows, QUANTILE_NAMES).T, np.array(levels)).T, *bounds_of(rows))
    return dict(zip(map(quantile_name, levels), values.round(KWH_DECIMALS), strict=True))


def further_names(rows: pd.DataFrame) -> list[str]:
    """The columns of further quantiles that the rows have."""
    return [name for name in rows.columns if re.match(r"q\d", name) and name not in QUANTILE_NAMES]


def bounds_of(rows: pd.DataFrame | pa.Table) -> np.ndarray:
    """[2, rows]. Older releases stored no bounds, so their rows have a floor at zero unless a quantile is below it."""
    lower, upper, lowest_quantile = _columns(rows, [*BOUND_NAMES, QUANTILE_NAMES[0]])
    assumed = np.where(lowest_quantile < 0, -np.inf, 0.0)
    return np.array([np.where(np.isnan(lower), assumed, lower), np.where(np.isnan(upper), np.inf, upper)])


def _columns(rows: pd.DataFrame | pa.Table, names: Sequence[str]) -> np.ndarray:
    return np.array([rows[name].to_numpy() for name in names], float)
