"""Huang and Yin: the next hour of a dormitory, from a tenth of its year and one other dormitory."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy.stats import gmean

from benchmarks.papers.bench import Bench, Contender, Effort, Outcomes, mean_over_cases, scored, show
from benchmarks.papers.cases import Case, begun_at, only_meters, point_scores, read_history
from benchmarks.papers.contenders import YARDSTICKS, alone, settings_for, trained, variant
from benchmarks.papers.pictures import features_by_tsne
from loadkin.features.history import History
from loadkin.methods.papers.fusion_adversarial import METHOD

DORMITORIES = ["UnivDorm_Adan", "UnivDorm_Claudia", "UnivDorm_Prince", "UnivDorm_Lorraine"]
_POINTS = 200
_FIRST_WEIGHTS = (0.01, 1.0, 100.0)
_CHOOSING_PAIRS = 2

_trained = partial(trained, bfloat16=True)
_WEIGHTED = {
    METHOD.name: partial(_trained, METHOD),
    "Deep CORAL": partial(_trained, METHOD, domain_loss="coral"),
    "DANN": partial(_trained, variant(METHOD, fusion=False, entropy_weights=False)),
    "DAN": partial(_trained, METHOD, domain_loss="dan"),
    "WDGRL": partial(_trained, METHOD, domain_loss="wdgrl"),
}
_UNWEIGHTED = {"fine-tuning": _trained(METHOD, domain_loss="none"), "target alone": _trained(alone(METHOD))}


def run(bench: Bench) -> None:
    history = read_history(bench.data / "buildings", "2015-01-01", "2015-11-30", DORMITORIES)
    # In each four, every dormitory is the source once and the target once.
    every_pair = [(DORMITORIES[(place + shift) % 4], DORMITORIES[place]) for shift in (1, 2, 3) for place in range(4)]
    pairs, stride, steps = bench.by_budget((1, 7, 100), (4, 7, 700), (12, 1, 700))
    cases = [_case(history, source, target, stride) for source, target in every_pair[:pairs]]
    weighted = [row for row in _WEIGHTED if row not in bench.without]
    losses = {row: _held_out_losses(bench, cases[:_CHOOSING_PAIRS], row, steps) for row in weighted}
    show("Held-out loss by domain weight", pd.DataFrame(losses).sort_index().T)
    chosen = {row: _at_weight(row, float(row_losses.idxmin())) for row, row_losses in losses.items()}
    networks = dict(chosen.values()) | _UNWEIGHTED
    tables = {}
    for case in cases:
        outcomes = bench.run(case, networks | YARDSTICKS, steps, repeated=networks)
        tables[case.name] = scored(outcomes, partial(point_scores, case.actual))
        if len(tables) == 1:
            _draw_features(bench, case, outcomes | {row: outcomes[name] for row, (name, _) in chosen.items()})
    show("MAPE %, by pair", pd.concat({name: table["MAPE %"] for name, table in tables.items()}, axis=1))
    show("Mean over pairs", mean_over_cases(tables.values()).drop(columns="R²"))


def _at_weight(row: str, weight: float) -> tuple[str, Contender]:
    return f"{row}, weight {weight:g}", _WEIGHTED[row](domain_weight=weight)


def _held_out_losses(bench: Bench, cases: list[Case], row: str, steps: int) -> pd.Series:
    """Returns the held-out loss of each domain weight, as the geometric mean over the cases.

    It tries three weights far apart, then a tenth and ten times the best.
    """

    def loss_at(weight: float) -> float:
        name, contender = _at_weight(row, weight)
        return float(gmean([bench.run(case, {name: contender}, steps)[name][0].held_out_loss for case in cases]))

    losses = pd.Series({weight: loss_at(weight) for weight in _FIRST_WEIGHTS})
    return pd.concat([losses, pd.Series({weight: loss_at(weight) for weight in losses.idxmin() * np.array([0.1, 10])})])


def _case(history: History, source: str, target: str, stride: int) -> Case:
    """The target trains on a tenth and is tested on a fifth. They come last, so that the source has a past to lend."""
    hours = history.load.shape[1]
    begins, test_from = round(0.7 * hours), round(0.8 * hours)
    pair = begun_at(only_meters(history, [source, target]), target, begins)
    name = f"{source} to {target}".replace("UnivDorm_", "")
    return Case(name, pair, target, test_from, np.arange(test_from, hours, stride), horizon=1)


@torch.no_grad()
def _draw_features(bench: Bench, case: Case, outcomes: Outcomes) -> None:
    task, (row,) = case.training(settings_for(METHOD, Effort(1, False, 0))), case.rows
    trainer, _ = METHOD.trainer(task, row, METHOD.sources(task, row))
    source, target = (domain.windows_at(domain.sample(_POINTS)) for domain in (trainer.sources[0], trainer.target))
    source_features, other = (part.past.flatten(1).numpy() for part in (source, target))
    panels = {"inputs, before adapting": (source_features, other)}
    for name in ("fine-tuning", "DAN", "DANN", METHOD.name):
        if name in outcomes and (model := outcomes[name][0].model):
            network = METHOD.restore(model)
            panels[name] = network(source)[1].numpy(), network(target)[1].numpy()
    features_by_tsne(panels, f"Features by t-SNE, {case.name}", bench.folder / "huang-features.png")
