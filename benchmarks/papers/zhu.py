"""Zhu et al.: New Hampshire in the first half of 2023, from the zone of ISO New England that is nearest in shape."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import correlate

from benchmarks.papers import networks, regressors
from benchmarks.papers.bench import Bench, Contender, scored, show
from benchmarks.papers.cases import Case, begun_at, hour_of, point_scores, read_history, rows_of
from benchmarks.papers.contenders import YARDSTICKS, alone, trained, with_network
from benchmarks.papers.pictures import elbow_and_silhouette, violins
from loadkin.features.history import History
from loadkin.methods.papers.kshape_datn import METHOD, AttentionSeq2seq
from loadkin.methods.papers.sources import ranked_donors, shape_clusters
from loadkin.quantiles import MEDIAN
from loadkin.settings import Settings

TARGET = "NH"
_KWH_A_MWH = 1000
_REPEATED = {1: (METHOD.name, "fine-tuning", "target alone", "GRU"), 24: (METHOD.name, "target alone", "GRU")}
_DRAWN = (METHOD.name, "GRU", "seq2seq", "SVR", "LSTM", "GBDT", "linear", "auto")


def _network(reader: networks.Reader) -> partial[networks.Direct]:
    return partial(networks.Direct, reader=reader, calendar_ahead=True)


def _regressor(learner: regressors.Learner) -> Contender:
    return regressors.regressor(METHOD, learner, calendar_ahead=True)


CONTENDERS = {
    METHOD.name: trained(METHOD),
    "fine-tuning": trained(METHOD, domain_loss="none"),
    "target alone": trained(alone(METHOD)),
    "GRU": trained(alone(with_network(METHOD, _network(networks.gru)))),
    "seq2seq": trained(alone(with_network(METHOD, partial(AttentionSeq2seq, width=networks.WIDTH, attention=False)))),
    "SVR": _regressor(regressors.svr),
    "LSTM": trained(alone(with_network(METHOD, _network(networks.lstm)))),
    "GBDT": _regressor(regressors.gbdt),
    "random forest": _regressor(regressors.random_forest),
    "LightGBM": _regressor(regressors.lightgbm),
    "feed-forward DATN": trained(with_network(METHOD, _network(networks.feed_forward))),
    "feed-forward": trained(alone(with_network(METHOD, _network(networks.feed_forward)))),
    "linear": _regressor(regressors.linear),
    **YARDSTICKS,
}


def run(bench: Bench) -> None:
    zones = read_history(bench.data / "isone-2022", "2022-01-01", "2023-07-01")
    begins, hours = hour_of(zones, "2023-01-01"), zones.load.shape[1]
    show("Table I: distance to NH times 10,000, first half of 2023", _table_one(zones, begins))
    ninth = (hours - begins) // 9
    history = begun_at(zones, TARGET, begins)
    others = [zone for zone in zones.series.meter_id if zone != TARGET]
    by_source = {
        f"source {zone}": trained(METHOD, candidates=zone.__eq__)
        for zone in bench.by_budget(["ME", "VT"], others, others)
    }
    steps = bench.by_budget(1000, 2500, 2500)
    errors = {}
    for horizon in (1, 24):
        origins = np.arange(hours - ninth, hours - horizon + 1)
        case = Case(f"{horizon} h ahead", history, TARGET, hours - ninth, origins, horizon, validation_hours=2 * ninth)
        outcomes = bench.run(case, CONTENDERS | (by_source if horizon == 1 else {}), steps, _REPEATED[horizon])
        table = scored(outcomes, partial(point_scores, case.actual))
        table["RMSE"] /= _KWH_A_MWH
        show(f"{case.name}, MW; the source chosen: {outcomes[METHOD.name][0].sources[0]}", table[["RMSE", "MAPE %"]])
        errors[f"error {case.name}, MW"] = {
            name: (outcomes[name][0].forecast[..., MEDIAN] - case.actual) / _KWH_A_MWH
            for name in _DRAWN
            if name in outcomes
        }
    violins(errors, "Forecast less load, New Hampshire", bench.folder / "zhu-errors.png")
    task, (row,) = case.training(Settings()), case.rows
    clustering, _ = shape_clusters(task, row, ranked_donors(task, row))
    elbow_and_silhouette(clustering, clustering.elbow.k, "K-shape on the eight zones", bench.folder / "zhu-elbow.png")


def _table_one(zones: History, begins: int) -> pd.DataFrame:
    """The paper's distances are those of load as it is; K-shape's own are of z-normalised load."""
    load = np.nan_to_num(zones.load[:, begins:].astype(float))
    table = {}
    for name, values in (("as it is", load), ("z-normalised", load - load.mean(axis=1, keepdims=True))):
        units = values / np.linalg.norm(values, axis=1, keepdims=True)
        table[name] = [1e4 * (1 - correlate(units[rows_of(zones, TARGET)[0]], unit).max()) for unit in units]
    return pd.DataFrame(table, index=zones.series.meter_id).drop(TARGET).sort_values("as it is")
