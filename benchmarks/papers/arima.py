"""He's ARIMA baseline, from statsmodels."""

import sys
import warnings
from collections.abc import Mapping

import numpy as np

from benchmarks.papers.bench import Contender, Effort, Outcome
from benchmarks.papers.cases import Case
from loadkin.quantiles import LEVELS

_MOST_ITERATIONS = 500
_TOLERANCE = 1e-6  # Of the log-likelihood, in an iteration.


def arima(orders: Mapping[str, tuple[int, int]]) -> Contender:
    """One hour ahead. By carrier, the orders p and q of an ARIMA(p, 1, q)."""

    def contend(case: Case, effort: Effort) -> Outcome:
        loads = zip(case.history.load[case.rows], case.history.series.carrier[case.rows], strict=True)
        points = [
            next_hour(load.astype(float), case.test_from, *orders[carrier])[case.origins] for load, carrier in loads
        ]
        return Outcome(np.repeat(np.array(points)[:, :, None, None], len(LEVELS), axis=3))

    return contend


def next_hour(load: np.ndarray, test_from: int, p: int, q: int) -> np.ndarray:
    """Each hour's forecast from those before it, by exact maximum likelihood among stationary, invertible models."""
    from statsmodels.tsa.arima.estimators.innovations import innovations_mle
    from statsmodels.tsa.arima.model import ARIMA

    changes = np.diff(load[:test_from])
    changes = changes[np.isfinite(changes)]
    spread = changes.std()
    search = {"method": "L-BFGS-B", "options": {"maxiter": _MOST_ITERATIONS, "ftol": _TOLERANCE, "maxfun": sys.maxsize}}
    with warnings.catch_warnings(action="ignore"):
        fitted, details = innovations_mle(changes / spread, (p, 0, q), demean=False, minimize_kwargs=search)
    result = details.minimize_results
    print(f"ARIMA({p}, 1, {q}) after {result.nit} iterations: {result.message}", file=sys.stderr)
    filtered = ARIMA(load / spread, order=(p, 1, q)).filter(fitted.params, cov_type="none", low_memory=True)
    return np.asarray(spread * filtered.fittedvalues)
