"""He et al.: the next hour of electricity, cooling and heating in one building."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from benchmarks.papers.arima import arima
from benchmarks.papers.bench import Bench, Contender, Outcomes, scored, show
from benchmarks.papers.cases import Case, point_scores, read_history
from benchmarks.papers.contenders import YARDSTICKS, trained, variant
from benchmarks.papers.pictures import violins
from loadkin.methods.papers.multi_energy_mmd import METHOD, dense_layers, head, map_columns
from loadkin.methods.papers.network import PaperNetwork
from loadkin.methods.papers.windows import PaperWindows, Shape
from loadkin.quantiles import MEDIAN

_TRAINING_DAYS = 258
_PAPERS_RATE = 0.01
_SETS = {"rsf-energy": 2011, "campus-energy": 2022}
_ARIMA_ORDERS = {"electricity": (22, 18), "cooling": (24, 19), "heating": (25, 20)}
_MEASURES = {"electricity": "MAPE %", "cooling": "MAE", "heating": "MAE"}


class DenseDann(PaperNetwork):
    """One dense layer as wide as the map in place of the convolutions; shared, or one network for each carrier."""

    feature_width = 100

    def __init__(self, shape: Shape, shared: bool) -> None:
        super().__init__(shape)
        width = shape.hours_in * shape.inputs
        trunks = range(1 if shared else shape.carriers)
        self.trunks = nn.ModuleList(
            nn.Sequential(nn.Linear(width, width), nn.ReLU(), dense_layers(width)) for _ in trunks
        )
        self.heads = nn.ModuleList(head(shape.hours_out) for _ in range(shape.carriers))

    def forward(self, windows: PaperWindows) -> tuple[Tensor, Tensor]:
        maps = windows.past.transpose(1, 2)[:, map_columns(self.shape)].flatten(2)  # [windows, carriers, width]
        parts = maps.chunk(len(self.trunks), 1)
        features = torch.cat([trunk(part) for trunk, part in zip(self.trunks, parts, strict=True)], 1)
        return torch.stack([carrier_head(features[:, place]) for place, carrier_head in enumerate(self.heads)], 2)[
            ..., None
        ], features


def networks(**changes: Any) -> dict[str, Contender]:
    dense = variant(METHOD, build=lambda shape, _: DenseDann(shape, shared=True))
    separate = variant(METHOD, build=lambda shape, _: DenseDann(shape, shared=False))
    return {
        METHOD.name: trained(METHOD, bfloat16=True, **changes),
        "without MMD": trained(METHOD, bfloat16=True, domain_loss="none", **changes),
        "dense layers": trained(dense, bfloat16=True, **changes),
        "separate networks": trained(separate, bfloat16=True, domain_loss="none", **changes),
    }


def _case(bench: Bench, name: str) -> Case:
    history = read_history(bench.data / name, f"{_SETS[name]}-01-01", f"{_SETS[name] + 1}-01-01")
    test_from = _TRAINING_DAYS * 24
    origins = np.arange(test_from, history.load.shape[1], bench.by_budget(7, 5, 1))
    return Case(name, history, history.series.meter_id[0], test_from, origins, horizon=1)


def run(bench: Bench) -> None:
    rows = networks(learning_rate=_PAPERS_RATE) if bench.level == "full" else networks()
    for name in bench.by_budget(["rsf-energy"], ["rsf-energy"], list(_SETS)):
        case, steps = _case(bench, name), bench.steps or bench.by_budget(400, 4000, 4000)
        outcomes = bench.run(replace(case, name=f"{name} {steps}"), rows, steps, repeated=rows)
        if bench.level == "standard":
            _show_convergence(bench, case, outcomes, steps)
        outcomes |= bench.run(case, {"ARIMA": arima(_ARIMA_ORDERS), **YARDSTICKS}, steps)
        show(f"{name}, kW", scored(outcomes, partial(_scores, case)))
        drawn = [row for row in outcomes if row not in ("yesterday", "last week")]
        errors = {
            f"{carrier}, kW": {row: (outcomes[row][0].forecast[..., MEDIAN] - case.actual)[place] for row in drawn}
            for place, carrier in enumerate(case.history.series.carrier)
        }
        violins(errors, f"Forecast less load, {name}", bench.folder / f"he-errors-{name}.png")


def _show_convergence(bench: Bench, case: Case, outcomes: Outcomes, steps: int) -> None:
    """The networks again with twice the steps. Their rate falls to zero, so one run's curve would always level off."""
    longer = replace(bench, steps=None).run(replace(case, name=f"{case.name} {2 * steps}"), networks(), 2 * steps)
    losses = {
        f"{count} steps": {
            (row, seed): seed_result.held_out_loss
            for row, seeds in runs.items()
            for seed, seed_result in enumerate(seeds)
        }
        for count, runs in ((steps, outcomes), (2 * steps, longer))
    }
    show("Held-out loss, times 1,000", 1000 * pd.DataFrame(losses))
    show(f"{case.name} after {2 * steps} steps, kW", scored(longer, partial(_scores, case)))


def _scores(case: Case, forecast: np.ndarray) -> dict[str, float]:
    forecast = forecast.clip(min=0)  # As the product does. Heating and cooling are often off.
    places = {carrier: place for place, carrier in enumerate(case.history.series.carrier)}
    scores = {carrier: point_scores(case.actual[places[carrier]], forecast[places[carrier]]) for carrier in _MEASURES}
    carrier_scores = {f"{carrier} {measure}": scores[carrier][measure] for carrier, measure in _MEASURES.items()}
    return carrier_scores | {f"{carrier} RMSE": scores[carrier]["RMSE"] for carrier in _MEASURES}
