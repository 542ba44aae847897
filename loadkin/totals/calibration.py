"""Corrects the width of the totals' intervals by how earlier ones fared."""

import numpy as np
import pandas as pd

from loadkin.evaluation.calibration import COVERAGE, conformity_scores
from loadkin.quantiles import QUANTILE_NAMES
from loadkin.schemas.totals import ENERGY, PEAK, STEP, SUBJECT

CALIBRATION_COLUMNS = [
    *SUBJECT,
    "quantity",
    "interval_start",
    "known_at",
    "meters",
    "spread_factor",
    "actual",
    *QUANTILE_NAMES,
]
"""The columns of `scored_totals` that are read."""
Factors = dict[tuple[bool, str], float]
"""The factors, by whether the total has several meters, and by quantity."""

_FACTOR_LIMITS = (0.6, 3.0)
_PRIOR_DAYS = 5  # One day's errors move together, however many totals there are.
_PRIOR_TOTALS = 10  # Counted in days, over all totals together.


def spread_factors(scored: pd.DataFrame | None, known_by: pd.Timestamp) -> Factors:
    factors = {(several, quantity): 1.0 for several in (False, True) for quantity in (STEP, ENERGY, PEAK)}
    if scored is None:
        return factors
    rows = scored[(scored.known_at <= known_by) & (scored.meter_id.notna() | (scored.meters > 1))]
    scores = conformity_scores(rows[QUANTILE_NAMES].to_numpy(), rows.actual.to_numpy()) * rows.spread_factor
    rows = rows.assign(score=scores, day=rows.interval_start.dt.floor("D")).dropna(subset="score")
    for kind, kind_rows in rows.groupby([rows.meters > 1, "quantity"]):
        days, totals = kind_rows.day.nunique(), len(kind_rows.drop_duplicates([*SUBJECT, "day"]))
        factor = np.quantile(kind_rows.score, min(COVERAGE * (len(kind_rows) + 1) / len(kind_rows), 1), method="higher")
        weight = days / (days + _PRIOR_DAYS) * totals / (totals + _PRIOR_TOTALS)
        factors[kind] = float(np.clip(factor, *_FACTOR_LIMITS) ** weight)
    return factors
