"""Liu et al.: each day of June in a home, from its last ten hours, trained on January to May."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.cluster import DBSCAN, KMeans
from sklearn.metrics import calinski_harabasz_score, davies_bouldin_score
from sklearn.neighbors import NearestNeighbors

from benchmarks.papers import networks, regressors
from benchmarks.papers.bench import Bench, Contender, Effort, mean_over_cases, scored, show
from benchmarks.papers.cases import Case, hour_of, point_scores, read_history
from benchmarks.papers.contenders import YARDSTICKS, alone, product, settings_for, trained, variant, with_network
from benchmarks.papers.pictures import elbow_and_silhouette, heat_map
from loadkin.features.history import History
from loadkin.methods.papers.day_types import cluster_days
from loadkin.methods.papers.encoding import column
from loadkin.methods.papers.tcn_bigru import METHOD, TaTcnBiGru, pearson_candidates
from loadkin.settings import Settings

LONG_BEACH = "USA_CA_Long.Beach-Daugherty.Field.722970_TMY3_BASE"
_TEN_HOURS = alone(variant(METHOD, hours_in=lambda settings: settings.input_hours))


def _network(reader: networks.Reader) -> Contender:
    return trained(with_network(_TEN_HOURS, partial(networks.Direct, reader=reader)))


_NETWORKS = {
    METHOD.name: trained(METHOD),
    "without transfer": trained(alone(METHOD)),
    "TA-TCN-BiGRU": trained(with_network(_TEN_HOURS, partial(TaTcnBiGru, settings=Settings().methods.tcn_bigru))),
    "TA-TCN": _network(networks.tcn_with_attention),
    "TCN": _network(networks.plain_tcn),
    "GRU": _network(networks.gru),
    "LSTM": _network(networks.lstm),
    "feed-forward": _network(networks.feed_forward),
}
CONTENDERS = {
    **_NETWORKS,
    "SVR": regressors.regressor(_TEN_HOURS, regressors.svr),
    "profile": product("profile"),
    **YARDSTICKS,
}
_FROM_OTHER_CITIES = {"without its siblings": trained(METHOD, candidates=lambda meter: "Long.Beach" not in meter)}


def run(bench: Bench) -> None:
    steps, homes = bench.by_budget((500, 0), (2500, 0), (2500, 8))
    simulated = _case("Long Beach", read_history(bench.data / "openei", "2017-01-01", "2017-07-01"), LONG_BEACH, 2017)
    outcomes = bench.run(simulated, CONTENDERS | _FROM_OTHER_CITIES, steps, repeated=_NETWORKS)
    sources = ", ".join(outcomes[METHOD.name][0].sources)
    show(f"Long Beach, simulated, kW; sources: {sources}", scored(outcomes, partial(point_scores, simulated.actual)))
    _describe(bench, simulated)
    if not homes:
        return
    london = read_history(bench.data / "homes", "2013-01-01", "2013-07-01")
    complete = london.series.meter_id[np.isfinite(london.load).all(axis=1)]
    cases = [_case(meter_id, london, meter_id, 2013) for meter_id in complete[:homes]]
    tables = [scored(bench.run(case, CONTENDERS, steps), partial(point_scores, case.actual)) for case in cases]
    title = f"Mean over London homes, kW: {', '.join(case.name for case in cases)}"
    show(title, mean_over_cases(tables))


def _case(name: str, history: History, target: str, year: int) -> Case:
    test_from = hour_of(history, f"{year}-06-01")
    return Case(name, history, target, test_from, test_from + 24 * np.arange(30), horizon=24)


def _describe(bench: Bench, case: Case) -> None:
    """The paper's Figures 3 and 4, and its Table 2."""
    task, (row,) = case.training(settings_for(METHOD, Effort(1, False, 0))), case.rows
    portfolio = task.portfolio
    varied = [name for name, correlation in pearson_candidates(portfolio, row).items() if correlation]
    features = {name: column(portfolio, row, name)[: portfolio.now] for name in varied}
    correlations = pd.DataFrame({"load": portfolio.load[row], **features}).corr()
    heat_map(correlations, "Pearson correlation, Long Beach (simulated)", bench.folder / "liu-correlation.png")

    trainer, _ = METHOD.trainer(task, row, [])
    days, clustering = cluster_days(trainer.target, trainer.held_out)
    title = "K-medoids on the days of Long Beach (simulated)"
    elbow_and_silhouette(clustering, clustering.chosen.k, title, bench.folder / "liu-elbow.png")
    reach = np.quantile(NearestNeighbors(n_neighbors=4).fit(days).kneighbors()[0][:, -1], 0.75)
    labels = {
        "K-medoids": clustering.chosen.labels,
        "K-means": KMeans(clustering.chosen.k, n_init=10, random_state=0).fit_predict(days),
        "DBSCAN": DBSCAN(reach).fit_predict(days),
    }
    indices = {
        name: [davies_bouldin_score(days, series_labels), calinski_harabasz_score(days, series_labels)]
        for name, series_labels in labels.items()
    }
    show(f"Day types, k = {clustering.chosen.k}", pd.DataFrame(indices, ["Davies-Bouldin", "Calinski-Harabasz"]).T)
