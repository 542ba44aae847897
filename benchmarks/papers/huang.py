"""Huang and Yin: the next hour of a dormitory, from a tenth of its year and one other dormitory."""

from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd
import torch

from benchmarks.papers.bench import Bench, Outcomes, scored, show
from benchmarks.papers.cases import Case, begun_at, only_meters, point_scores, read_history
from benchmarks.papers.contenders import YARDSTICKS, alone, trained, variant
from benchmarks.papers.pictures import features_by_tsne
from loadkin.features.history import History
from loadkin.methods.fusion_adversarial import METHOD
from loadkin.settings import Settings

DORMITORIES = ["UnivDorm_Adan", "UnivDorm_Claudia", "UnivDorm_Prince", "UnivDorm_Lorraine"]
_CORAL_WEIGHT = 1.0  # Its values are far smaller than the other losses', which all have the default weight.
_POINTS = 200

CONTENDERS = {
    METHOD.name: trained(METHOD),
    "without fusion": trained(variant(METHOD, fusion=False)),
    "without entropy weights": trained(variant(METHOD, entropy_weights=False)),
    "Deep CORAL": trained(METHOD, domain_loss="coral", domain_weight=_CORAL_WEIGHT),
    "DANN": trained(variant(METHOD, fusion=False, entropy_weights=False)),
    "DAN": trained(METHOD, domain_loss="dan"),
    "WDGRL": trained(METHOD, domain_loss="wdgrl"),
    "fine-tuning": trained(METHOD, domain_loss="none"),
    "target alone": trained(alone(METHOD)),
    **YARDSTICKS,
}


def run(bench: Bench) -> None:
    history = read_history(bench.data / "buildings", "2015-01-01", "2015-11-30", DORMITORIES)
    every_pair = [(source, target) for target, source in permutations(DORMITORIES, 2)]
    pairs, stride = bench.by_budget((every_pair[:1], 7), (every_pair, 7), (every_pair, 1))
    tables = {}
    for source, target in pairs:
        case = _case(history, source, target, stride)
        outcomes = bench.run(case, CONTENDERS, steps=bench.by_budget(200, 700, 700))
        tables[case.name] = scored(outcomes, partial(point_scores, case.actual))
        if len(tables) == 1:
            _draw_features(bench, case, outcomes)
    show("MAPE %, by pair", pd.DataFrame({name: table["MAPE %"] for name, table in tables.items()}))
    show("Mean over pairs", pd.concat(tables.values()).groupby(level=0, sort=False).mean().drop(columns="R²"))


def _case(history: History, source: str, target: str, stride: int) -> Case:
    """The target trains on a tenth and is tested on a fifth. They come last, so that the source has a past to lend."""
    hours = history.load.shape[1]
    begins, test_from = round(0.7 * hours), round(0.8 * hours)
    pair = begun_at(only_meters(history, [source, target]), target, begins)
    name = f"{source} to {target}".replace("UnivDorm_", "")
    return Case(name, pair, target, test_from, np.arange(test_from, hours, stride), horizon=1)


@torch.no_grad()
def _draw_features(bench: Bench, case: Case, outcomes: Outcomes) -> None:
    task, (row,) = case.training(Settings()), case.rows
    trainer, _ = METHOD.trainer(task, row, METHOD.sources(task, row))
    source, target = (domain.cut(domain.sample(_POINTS)) for domain in (trainer.sources[0], trainer.target))
    one, other = (part.past[:, -trainer.settings.input_hours :].flatten(1).numpy() for part in (source, target))
    panels = {"inputs, before adapting": (one, other)}
    for name in ("fine-tuning", "DAN", "DANN", METHOD.name):
        if name in outcomes and (model := outcomes[name][0].model):
            network = METHOD.restore(model)
            panels[name] = network(source)[1].numpy(), network(target)[1].numpy()
    features_by_tsne(panels, f"Features by t-SNE, {case.name}", bench.folder / "huang-features.png")
