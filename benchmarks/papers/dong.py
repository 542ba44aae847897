"""Dong et al.: quantiles a day ahead for New Hampshire, as its share of data and its source's shrink."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.papers import networks, regressors
from benchmarks.papers.bench import Bench, Contender, scored, show
from benchmarks.papers.cases import Case, begun_at, read_history
from benchmarks.papers.contenders import YARDSTICKS, alone, product, trained, variant, with_network
from benchmarks.papers.pictures import lines
from loadkin.features.history import History
from loadkin.methods.papers.quantile_seq2seq import METHOD
from loadkin.quantiles import LEVELS, MEDIAN

TARGET = "NH"
_HORIZON = 24
_TEST_WINDOWS, _VALIDATION_WINDOWS = 240, 672
_PAPERS_RATE = 1e-4
_STEPS = 1500
_SOURCE = "NEMA"
_YARDSTICKS = {"profile": product("profile"), **YARDSTICKS}


def contenders(**changes: Any) -> dict[str, Contender]:
    def network(reader: networks.Reader) -> Contender:
        make = partial(networks.Direct, reader=reader, outputs=len(LEVELS), calendar_ahead=True)
        return trained(alone(with_network(METHOD, make)), **changes)

    return {
        METHOD.name: trained(METHOD, **changes),
        "fine-tuning": trained(METHOD, domain_loss="none", **changes),
        "seq2seq, target alone": trained(alone(METHOD), **changes),
        "and no teacher": trained(alone(variant(METHOD, forcing=lambda progress: 0.0)), **changes),
        "residual feed-forward": network(networks.residual_feed_forward),
        "feed-forward": network(networks.feed_forward),
        "random forest": regressors.regressor(METHOD, regressors.random_forest, calendar_ahead=True),
        "GBDT": regressors.regressor(METHOD, regressors.quantile_gbdt, calendar_ahead=True),
        "GRU": network(networks.gru),
        "LSTM": network(networks.lstm),
        "TCN": network(networks.plain_tcn),
        "conditional TCN": network(networks.conditional_tcn),
        "WaveNet": network(networks.wavenet),
    }


def run(bench: Bench) -> None:
    zones = read_history(bench.data / "isone-2022", "2022-01-01", "2023-04-01")
    whole, steps = _case(zones, 100, 100), bench.by_budget(300, _STEPS, _STEPS)
    known = zones.load[whole.rows[0], : whole.test_from]
    score = partial(quantile_scores, whole.actual, np.nanmax(known) - np.nanmin(known))
    changes: dict[str, Any] = {"learning_rate": _PAPERS_RATE} if bench.level == "full" else {}
    rows, cells = contenders(**changes), {}
    for share, repeated in ((10, list(rows)), (100, [METHOD.name, "seq2seq, target alone"])):
        outcomes = bench.run(_case(zones, 100, share), rows | _YARDSTICKS, steps, repeated)
        table = scored(outcomes, score)
        cells[100, share] = table.loc[METHOD.name]
        show(f"Table V, {share}% of the target; the source chosen: {outcomes[METHOD.name][0].sources[0]}", table)

    shares = bench.by_budget((10, 100), *[(10, 20, 40, 60, 80, 100)] * 2)
    cuts = {
        "of the target": [(100, share) for share in shares],
        "of the source": [(share, 100) for share in shares],
        "of both": [(share, share) for share in shares],
    }
    method = {METHOD.name: trained(METHOD, candidates=_SOURCE.__eq__, **changes)}
    for cell in dict.fromkeys(cell for cut in cuts.values() for cell in cut if cell not in cells):
        cells[cell] = scored(bench.run(_case(zones, *cell), method, steps), score).loc[METHOD.name]
    show(
        "Table IV",
        pd.concat({f"source {source}%, target {target}%": result for (source, target), result in cells.items()}),
    )
    scores = pd.DataFrame({name: [cells[cell].QS.mean() for cell in cut] for name, cut in cuts.items()}, shares).T
    lines(
        scores, "share of the data, %", "quantile score", "New Hampshire, a day ahead", bench.folder / "dong-shares.png"
    )


def _case(zones: History, source_share: int, share: int) -> Case:
    """Source and target keep the latest share of their history, in per cent."""
    test_from = zones.load.shape[1] - _HORIZON - _TEST_WINDOWS + 1
    history = begun_at(zones, TARGET, round(test_from * (1 - share / 100)))
    history = begun_at(history, _SOURCE, round(test_from * (1 - source_share / 100)))
    name = f"{share}%" if source_share == 100 else f"{share}% from {source_share}%"
    origins = test_from + np.arange(_TEST_WINDOWS)
    return Case(name, history, TARGET, test_from, origins, _HORIZON, _VALIDATION_WINDOWS * share // 100)


def quantile_scores(actual: np.ndarray, span: float, forecast: np.ndarray) -> dict[str, float]:
    """The pinball loss of the 5%, 50% and 95% quantiles and Winkler's score, over the range of the target's load."""
    places = [0, MEDIAN, -1]
    levels, error = np.array(LEVELS)[places], (actual[..., None] - forecast[..., places]) / span
    below, above = -error[..., 0], error[..., -1]
    outside = below.clip(min=0) + above.clip(min=0)
    return {
        "QS": float(np.nanmean(np.maximum(levels * error, (levels - 1) * error))),
        "Winkler": float(np.nanmean(-below - above + outside / LEVELS[0])),
        "inside %": float(100 * np.mean(outside == 0)),
    }
