"""One search for a method's settings: it keeps to a time budget, stores each trial, and goes on where it stopped."""

import json
import logging
import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from itertools import islice
from typing import Any

import pandas as pd

from loadkin.errors import DamagedFileError, LoadkinError
from loadkin.run import Run
from loadkin.schemas.tuning import TUNING_TRIALS
from loadkin.stages.dataset import dataset_for_methods
from loadkin.stages.tuned import Tuned, stored_results
from loadkin.times import DAY
from loadkin.tuning import MOST_TRIALS
from loadkin.tuning.searchers import Values, search
from loadkin.tuning.spaces import space_of
from loadkin.tuning.swarm import PARTICLES
from loadkin.tuning.validation import TrialResult, Validation

log = logging.getLogger(__name__)

_RESUME_WITHIN = 7 * DAY  # As for models: after a week, the data have moved on.
_LEAST_GAIN = 0.01  # The best of many trials is partly luck. A smaller gain is not worth leaving the defaults for.
_MOST_ALIKE = 10  # If the first so many trials all give the same loss, the settings have no effect on these meters.
_DIGITS = 3  # Values are tried as they are shown.


@dataclass(frozen=True)
class Search:
    method: str
    searcher: str
    minutes: float
    """No trial is begun after this long."""
    trials: int = MOST_TRIALS
    """The most trials, including those of the earlier runs that this search resumes."""


def tune(run: Run, asked: Search) -> Tuned:
    """Needs the clean tables and the verdicts at the run's issue time."""
    deadline = time.monotonic() + 60 * asked.minutes
    space = space_of(asked.method, run.settings)
    trials = _Trials(run, asked, _validation(run, asked.method))
    if math.isinf(next(trials.losses_of([{}]))):
        raise LoadkinError(
            f"The hyperparameters of {asked.method} cannot be searched on this lake: {trials.rows['{}']['note']}.\n"
            "Name a method that suits these meters with --method."
        )
    generations = MOST_TRIALS // PARTICLES
    results = search(space, trials.losses_of, asked.searcher, generations=generations, seed=run.settings.seed)
    trials.deadline = deadline
    try:
        for _ in islice(results, asked.trials):
            if len(trials.rows) >= _MOST_ALIKE and trials.are_alike:
                break
    except _OutOfTimeError:
        log.info("The minutes are up. The same command goes on from here.")
    return trials.commit()


class _OutOfTimeError(Exception):
    pass


class _Trials:
    """Resuming replays the search from its seed: values that were tried before cost nothing."""

    def __init__(self, run: Run, asked: Search, validation: Validation) -> None:
        self._run, self._asked, self._validation, self._key = run, asked, validation, validation.key
        self.deadline = math.inf
        self.rows = self._stored()
        if self.rows:
            log.info("Resuming after %d trials", len(self.rows))

    @property
    def are_alike(self) -> bool:
        untuned, *others = (row["loss_pct"] for row in self.rows.values())
        return bool(others) and all(loss == untuned for loss in others)

    def losses_of(self, batch: list[Values]) -> Iterator[float]:
        batch = [{name: _rounded(value) for name, value in values.items()} for values in batch]
        texts = [json.dumps(values, sort_keys=True) for values in batch]
        new = {text: values for text, values in zip(texts, batch, strict=True) if text not in self.rows}
        results = zip(new, self._run.workers.map(self._validation.score, new.values()), strict=True)
        for text in texts:
            while text not in self.rows:
                if time.monotonic() > self.deadline:
                    raise _OutOfTimeError
                self._add(*next(results))
            loss = self.rows[text]["loss_pct"]
            yield math.inf if pd.isna(loss) else float(loss)

    def commit(self) -> Tuned:
        lake = self._run.lake
        rows = pd.DataFrame(self.rows.values()).astype({"loss_pct": float}).assign(trial=range(len(self.rows)))
        untuned, best = rows.iloc[0], rows.sort_values("loss_pct", kind="stable").iloc[0]
        chosen = best if best.loss_pct < (1 - _LEAST_GAIN) * untuned.loss_pct else untuned
        result = Tuned(
            key=self._key,
            method=self._asked.method,
            held_out_until=self._validation.end,
            data_end=self._run.issue_time,  # The verdicts are of this time, also in a resumed search.
            values=json.loads(chosen.settings),
            trials=len(rows),
            untuned_loss_pct=untuned.loss_pct,
            best_loss_pct=best.loss_pct,
            no_effect=self.are_alike,
            note=untuned.note if pd.notna(untuned.note) else None,
        )
        results = [*(other for other in stored_results(lake) if other.key != self._key), result]
        parts = lake.manifest(TUNING_TRIALS).parts | {self._key: lake.stage(TUNING_TRIALS, rows)}
        lake.commit(TUNING_TRIALS, parts, metadata={"results": [each.model_dump(mode="json") for each in results]})
        return result

    def _add(self, text: str, result: TrialResult) -> None:
        where = {
            "method": self._asked.method,
            "searcher": self._asked.searcher,
            "data_end": self._validation.end,
        }
        self.rows[text] = where | {"settings": text} | asdict(result)
        name = f"Trial {len(self.rows) - 1}, {', '.join(f'{k} {v}' for k, v in json.loads(text).items()) or 'untuned'}"
        said = f"failed: {result.note}" if result.loss_pct is None else f"loss {result.loss_pct:.3f}%"
        log.info("%s: %s (%.0f s)", name, said, result.seconds)
        if not pd.isna(self.rows["{}"]["loss_pct"]):
            self.commit()

    def _stored(self) -> dict[str, dict[str, Any]]:
        lake = self._run.lake
        if self._key not in lake.manifest(TUNING_TRIALS).parts:
            return {}
        try:
            stored = lake.read(TUNING_TRIALS, [self._key]).to_dict("records")
        except DamagedFileError:
            log.warning("The stored trials were damaged, so they are run again")
            lake.quarantine_damage(TUNING_TRIALS)
            return {}
        return {row["settings"]: row for row in stored}


def _validation(run: Run, method: str) -> Validation:
    """Returns the held-out week to score on. A recent search's is reused if its data and settings are unchanged."""
    dataset = dataset_for_methods(run)
    earlier = [result for result in stored_results(run.lake) if result.method == method]
    if earlier and run.issue_time - _RESUME_WITHIN < earlier[-1].held_out_until < run.issue_time:
        end = pd.Timestamp(earlier[-1].held_out_until).tz_convert("UTC")
        validation = Validation.of(replace(dataset, issue_time=end), run.settings, method)
        if validation.key == earlier[-1].key:
            return validation
    return Validation.of(dataset, run.settings, method)


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value
