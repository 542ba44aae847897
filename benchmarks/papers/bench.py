"""Runs the rows of a table, keeps each on disk so that a run resumes, and prints the table."""

import re
import sys
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from benchmarks.papers.cases import Case
from benchmarks.tables import print_table
from loadkin.methods.protocol import Weights

LEVELS = ("short", "standard", "full")
T = TypeVar("T")


@dataclass(frozen=True)
class Effort:
    steps: int
    """Of every network in a table, the paper's and the baselines alike."""
    full: bool
    """The paper's epochs in place of `steps`."""
    seed: int


@dataclass(frozen=True)
class Outcome:
    forecast: np.ndarray
    """[carriers, origins, horizon, quantiles]"""
    sources: Sequence[str] = ()
    model: Weights | None = None
    held_out_loss: float | None = None
    """Of a network, on the target's hours that it did not train on. Choices are made by this, never by the test."""


Contender = Callable[[Case, Effort], Outcome]
Outcomes = dict[str, list[Outcome]]
"""By row, one for each seed."""


@dataclass(frozen=True)
class Bench:
    data: Path
    folder: Path
    level: str
    steps: int | None
    without: Sequence[str]

    def by_budget(self, short: T, standard: T, full: T) -> T:
        return (short, standard, full)[LEVELS.index(self.level)]

    def run(
        self, case: Case, contenders: Mapping[str, Contender], steps: int, repeated: Collection[str] = ()
    ) -> Outcomes:
        """The `repeated` rows, on which a verdict rests, run with several seeds."""
        full = self.level == "full" and not self.steps
        efforts = [Effort(self.steps or steps, full, seed) for seed in range(self.by_budget(1, 3, 10))]
        return {
            row: [self._outcome(case, row, contender, effort) for effort in efforts[: None if row in repeated else 1]]
            for row, contender in contenders.items()
            if row not in self.without
        }

    def _outcome(self, case: Case, row: str, contender: Contender, effort: Effort) -> Outcome:
        file = self.folder / "rows" / (re.sub(r"\W+", "-", f"{case.name} {row} {effort.seed}") + ".safetensors")
        if not file.exists():
            began = time.process_time()
            outcome = contender(case, effort)
            model = {"model": np.frombuffer(outcome.model.to_bytes(), np.uint8)} if outcome.model else {}
            metadata = {"sources": list(outcome.sources), "held_out_loss": outcome.held_out_loss}
            content = Weights({"forecast": outcome.forecast, **model}, metadata).to_bytes()
            file.parent.mkdir(exist_ok=True)
            file.with_suffix(".part").write_bytes(content)
            file.with_suffix(".part").replace(file)
            print(f"{case.name}, {row}: {time.process_time() - began:.0f} s of CPU", file=sys.stderr, flush=True)
        kept = Weights.from_bytes(file.read_bytes())
        weights = Weights.from_bytes(kept.tensors["model"].tobytes()) if "model" in kept.tensors else None
        return Outcome(kept.tensors["forecast"], model=weights, **kept.metadata)


def scored(outcomes: Outcomes, score: Callable[[np.ndarray], Mapping[str, float]]) -> pd.DataFrame:
    """The scores of each forecast, by contender and seed."""
    scores = {
        (row, seed): score(seed_result.forecast)
        for row, seeds in outcomes.items()
        for seed, seed_result in enumerate(seeds)
    }
    return pd.DataFrame(scores).T


def mean_over_cases(tables: Collection[pd.DataFrame]) -> pd.DataFrame:
    """Averages tables from `scored`, seed by seed."""
    return pd.concat(tables).groupby(level=[0, 1], sort=False).mean()


def show(title: str, table: pd.DataFrame) -> None:
    """Prints a table as Markdown. A row with several seeds has their mean and standard deviation."""
    print(f"\n{title}\n")
    rows = [[str(row), *(_cell(seeds[name]) for name in seeds)] for row, seeds in table.groupby(level=0, sort=False)]
    print_table(["", *map(str, table.columns)], *rows)


def _cell(seeds: pd.Series) -> str:
    if not seeds.count():
        return ""
    return f"{seeds.mean():.4g}" + (f" ± {seeds.std():.2g}" if seeds.count() > 1 else "")
