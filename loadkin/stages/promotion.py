"""The promotion check that a retrained model must pass on the last week before it replaces the serving one."""

import contextlib
import logging
from dataclasses import dataclass

import numpy as np

from loadkin.errors import DamagedFileError
from loadkin.forecasting.holdout import Holdout
from loadkin.forecasting.training import fit_shared
from loadkin.lake.shared_models import ModelRecord, Versions
from loadkin.methods.protocol import Method, Weights
from loadkin.methods.registry import FALLBACK, get_method

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Bar:
    loss_pct: float
    set_by: str


def fit_with_promotion_check(
    method: Method, holdout: Holdout, versions: Versions, serving: ModelRecord, record: ModelRecord
) -> Weights | None:
    """Returns the new weights, or None if they fail the check, and notes the result in `record`.

    A model trained without the last week is checked on that week. If it passes, the model to serve is trained on every
    day.
    """
    bar = _bar(method, holdout, versions, serving)
    if not np.isfinite(bar.loss_pct):
        record.note = f"{serving.version} could no longer forecast"
        return fit_shared(method, holdout.task)
    limit = bar.loss_pct * (1 + holdout.task.settings.training.gate_tolerance_pct / 100)
    log.info("Trying %s on a held-out week first", record.version)
    weights, loss = None, holdout.loss_pct(method, fit_shared(method, holdout.task_on(0)))
    if loss <= limit:
        weights = fit_shared(method, holdout.task)
        # It has seen the week, so doing well there proves nothing. Doing badly shows that its training went wrong.
        if (final_loss := holdout.loss_pct(method, weights)) > limit:
            weights, loss = None, final_loss
    record.gate_loss_pct, record.gate_bar_pct = (loss if np.isfinite(loss) else None), bar.loss_pct
    record.note = f"a loss of {loss:.2f}% of load against {bar.loss_pct:.2f}% for {bar.set_by}"
    record.gate, record.status = ("failed", "rejected") if weights is None else ("passed", "serving")
    return weights


def _bar(method: Method, holdout: Holdout, versions: Versions, serving: ModelRecord) -> Bar:
    """Returns the loss to match, which is the serving model's.

    If that model was trained on this week, it is enough to match one that was not.
    """
    serving_bar = Bar(holdout.loss_pct(method, versions.weights(serving)), serving.version)
    if serving.data_end <= holdout.start:
        return serving_bar
    return max(serving_bar, _unseen_bar(method, holdout, versions, serving), key=lambda bar: bar.loss_pct)


def _unseen_bar(method: Method, holdout: Holdout, versions: Versions, serving: ModelRecord) -> Bar:
    for record in versions.earlier(serving):
        if record.data_end <= holdout.start:
            with contextlib.suppress(DamagedFileError):
                if np.isfinite(loss := holdout.loss_pct(method, versions.weights(record))):
                    return Bar(loss, record.version)
    return Bar(holdout.loss_pct(get_method(FALLBACK), Weights()), FALLBACK)
