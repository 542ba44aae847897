"""Dong et al.: quantiles a day ahead for New Hampshire, as its share of data shrinks."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.papers import networks, regressors
from benchmarks.papers.bench import Bench, Contender, scored, show
from benchmarks.papers.cases import Case, begun_at, read_history, rows_of
from benchmarks.papers.contenders import YARDSTICKS, alone, product, trained, variant, with_network
from benchmarks.papers.pictures import lines
from loadkin.methods.quantile_seq2seq import METHOD
from loadkin.quantiles import LEVELS, MEDIAN

TARGET = "NH"
_HORIZON = 24
_TEST_WINDOWS, _VALIDATION_WINDOWS = 240, 672
_PAPERS_RATE = 1e-4
_AT_EVERY_SHARE = (METHOD.name, "seq2seq, target alone", "residual feed-forward", "GBDT")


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
        "profile": product("profile"),
        **YARDSTICKS,
    }


def run(bench: Bench) -> None:
    zones = read_history(bench.data / "isone-2022", "2022-01-01", "2023-04-01")
    test_from = zones.load.shape[1] - _HORIZON - _TEST_WINDOWS + 1
    origins = test_from + np.arange(_TEST_WINDOWS)
    known = zones.load[rows_of(zones, TARGET)[0], :test_from]
    span = np.nanmax(known) - np.nanmin(known)
    grid = (10, 20, 40, 60, 80, 100)
    shares, steps, seeds = bench.by_budget(((10, 40, 100), 300, 1), ((10, 20, 50, 100), 1500, 1), (grid, 1500, 10))
    rows = contenders(learning_rate=_PAPERS_RATE) if bench.level == "full" else contenders()
    by_share = {}
    for share in shares:
        history = begun_at(zones, TARGET, round(test_from * (1 - share / 100)))
        case = Case(f"{share}%", history, TARGET, test_from, origins, _HORIZON, _VALIDATION_WINDOWS * share // 100)
        whole = share in bench.by_budget((10,), (10, 100), (10, 100))
        chosen = rows if whole else {name: rows[name] for name in _AT_EVERY_SHARE}
        outcomes = bench.run(case, chosen, steps, seeds)
        by_share[share] = table = scored(outcomes, partial(quantile_scores, case.actual, span))
        show(f"{share}% of the target; the source chosen: {outcomes[METHOD.name][0].sources[0]}", table)
    scores = pd.DataFrame({share: table["QS"] for share, table in by_share.items()}).dropna()
    title = "New Hampshire, a day ahead"
    lines(scores, "share of the target's data, %", "quantile score", title, bench.folder / "dong-shares.png")


def quantile_scores(actual: np.ndarray, span: float, forecast: np.ndarray) -> dict[str, float]:
    """The pinball loss of the 5%, 50% and 95% quantiles and Winkler's score, over the range of the target's load."""
    places = [0, MEDIAN, -1]
    levels, miss = np.array(LEVELS)[places], (actual[..., None] - forecast[..., places]) / span
    below, above = -miss[..., 0], miss[..., -1]
    outside = below.clip(min=0) + above.clip(min=0)
    return {
        "QS": float(np.nanmean(np.maximum(levels * miss, (levels - 1) * miss))),
        "Winkler": float(np.nanmean(-below - above + outside / LEVELS[0])),
        "inside %": float(100 * np.mean(outside == 0)),
    }
