"""Runs the rows of a table, keeps each on disk so that a run resumes, and prints the table."""

import re
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from benchmarks.papers.cases import Case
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

    def run(self, case: Case, contenders: Mapping[str, Contender], steps: int, seeds: int = 1) -> Outcomes:
        full = self.level == "full" and not self.steps
        efforts = [Effort(self.steps or steps, full, seed) for seed in range(seeds)]
        return {
            row: [self._outcome(case, row, contender, effort) for effort in efforts]
            for row, contender in contenders.items()
            if row not in self.without
        }

    def _outcome(self, case: Case, row: str, contender: Contender, effort: Effort) -> Outcome:
        file = self.folder / "rows" / (re.sub(r"\W+", "-", f"{case.name} {row} {effort.seed}") + ".safetensors")
        if not file.exists():
            began = time.process_time()
            outcome = contender(case, effort)
            model = {"model": np.frombuffer(outcome.model.to_bytes(), np.uint8)} if outcome.model else {}
            content = Weights({"forecast": outcome.forecast, **model}, {"sources": list(outcome.sources)}).to_bytes()
            file.parent.mkdir(exist_ok=True)
            file.with_suffix(".part").write_bytes(content)
            file.with_suffix(".part").replace(file)
            print(f"{case.name}, {row}: {time.process_time() - began:.0f} s of CPU", file=sys.stderr, flush=True)
        kept = Weights.from_bytes(file.read_bytes())
        weights = Weights.from_bytes(kept.tensors["model"].tobytes()) if "model" in kept.tensors else None
        return Outcome(kept.tensors["forecast"], kept.metadata["sources"], weights)


def scored(outcomes: Outcomes, score: Callable[[np.ndarray], Mapping[str, float]]) -> pd.DataFrame:
    """A row for each contender: the mean over seeds of each score of its forecast."""
    means = {row: pd.DataFrame([score(one.forecast) for one in seeds]).mean() for row, seeds in outcomes.items()}
    return pd.DataFrame(means).T


def show(title: str, table: pd.DataFrame) -> None:
    """As Markdown."""
    lines = [["", *map(str, table.columns)], ["---"] * (1 + len(table.columns))]
    lines += [
        [str(row), *("" if np.isnan(value) else f"{value:.4g}" for value in table.loc[row])] for row in table.index
    ]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
