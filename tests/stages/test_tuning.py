import json
import math
import tomllib

import numpy as np
import pandas as pd
import pytest

from loadkin.errors import CannotServeError, LoadkinError
from loadkin.lake.lake import Lake
from loadkin.methods.protocol import Method, Weights
from loadkin.methods.registry import get_method
from loadkin.run import Request, Run
from loadkin.schemas.serving import MODELS
from loadkin.schemas.tuning import TUNING_TRIALS
from loadkin.settings import Settings, parse_settings
from loadkin.settings.overrides import section_of, with_values
from loadkin.stages import tuning
from loadkin.stages.cleaning import clean_load
from loadkin.stages.ingest.stage import ingest_inbox
from loadkin.stages.tuned import tuned_settings
from loadkin.stages.tuning import Search, tune
from loadkin.times import DAY
from loadkin.tuning import spaces, validation
from pipeline.cli import main
from tests.portfolios import START, simulated_history

pytestmark = pytest.mark.slow

END = START + 30 * DAY
LOAD = 10.0


def load_at(times):
    return LOAD + 3 * np.sin(2 * np.pi * times.hour.to_numpy() / 24)


class Biased(Method):
    """Stands in for `lightgbm`. Its forecast is exact with 100 trees, and too high otherwise."""

    name, targets_per_batch, needs_adapting = "lightgbm", 0, False

    def __init__(self):
        self.trained, self.trained_until, self.most_trees = [], set(), math.inf

    def fit(self, task):
        trees = task.settings.methods.lightgbm.trees
        self.trained.append(trees)
        self.trained_until.add(task.portfolio.issue_time)
        if trees > self.most_trees:
            raise CannotServeError("too many trees")
        return Weights(metadata={"bias": abs(math.log(trees / 100))})

    def forecast(self, task, shared, adapted, rows):
        exact = load_at(task.portfolio.times[task.portfolio.now :])
        return np.tile(exact[:, None] + shared.metadata["bias"], (len(rows), 1, 7))

    def seconds_per_target(self, settings):
        return 0


@pytest.fixture
def method(monkeypatch):
    method = Biased()
    monkeypatch.setattr(validation, "get_method", lambda name: method if name == "lightgbm" else get_method(name))
    monkeypatch.setitem(spaces.SPACES, "lightgbm", {"trees": spaces.Whole(50, 800, log=True)})
    return method


@pytest.fixture
def lake(tmp_path):
    """Its load is the same each day, but twice as high from `END` on."""
    lake = Lake.open(tmp_path, create=True)
    times = pd.date_range(START, END + 5 * DAY, freq="h")
    kwh = load_at(times) * np.where(times < END, 1, 2)
    pd.DataFrame({"meter_id": "a", "timestamp": times, "kwh": kwh}).to_csv(tmp_path / "inbox/a.csv", index=False)
    run = Run(lake, Settings())
    ingest_inbox(run)
    clean_load(run)
    return lake


def search_in(lake, trials, searcher="dms-pso", as_of=END, minutes=60):
    return tune(Run(lake, Settings(), Request(as_of=as_of)), Search("lightgbm", searcher, minutes, trials))


def test_a_search_that_cannot_change_the_forecast_stops_early_and_says_why(lake):
    result = tune(Run(lake, Settings(), Request(as_of=END)), Search("auto", "random", 60, 49))
    assert result.trials == 10 and result.values == {}
    assert "the same loss" in result.to_text() and "under 60 days of readings" in result.to_text()


def test_trials_train_before_the_held_out_week_and_are_scored_on_nothing_after_the_issue_time(lake, method):
    result = search_in(lake, 30)
    assert method.trained_until == {END - 7 * DAY}
    # Over quantiles that lie evenly about the median, the pinball loss of a plain error is half of it.
    assert result.untuned_loss_pct == pytest.approx(100 * math.log(method.trained[0] / 100) / 2 / LOAD, rel=0.01)
    assert result.values == {"trees": min(method.trained, key=lambda trees: abs(math.log(trees / 100)))}


@pytest.mark.parametrize("searcher", ["dms-pso", "genetic"])
def test_a_resumed_search_repeats_no_trial_and_ends_where_an_unbroken_one_would(lake, method, searcher):
    search_in(lake, 23, searcher)
    search_in(lake, 26, searcher, as_of=END + DAY)
    resumed, method.trained = method.trained, []
    assert [json.loads(text).get("trees") for text in lake.read(TUNING_TRIALS).settings][1:] == resumed[1:]
    lake.commit(TUNING_TRIALS, {})
    search_in(lake, 26, searcher)
    assert resumed == method.trained


def test_no_trial_is_begun_once_the_time_is_up(lake, method, monkeypatch):
    clock = type("Clock", (), {"monotonic": staticmethod(lambda: 60 * len(method.trained))})  # A minute a trial.
    monkeypatch.setattr(tuning, "time", clock)
    assert search_in(lake, 400, minutes=3.5).trials == len(method.trained) == 4


def test_a_failed_trial_is_recorded_and_the_search_goes_on(lake, method):
    method.most_trees = Settings().methods.lightgbm.trees
    assert search_in(lake, 12).values["trees"] < method.most_trees
    trials = lake.read(TUNING_TRIALS)
    assert set(trials.note[trials.loss_pct.isna()]) == {"too many trees"}


def test_a_method_that_cannot_serve_or_a_lake_with_under_a_week_is_a_plain_error(lake, method):
    with pytest.raises(LoadkinError, match="holds out the 7 days"):
        search_in(lake, 1, as_of=START + 5 * DAY)
    method.most_trees = 0
    with pytest.raises(LoadkinError, match="cannot be searched on this lake: too many trees"):
        search_in(lake, 1)


def test_a_result_serves_neither_an_earlier_issue_time_nor_over_the_users_value(lake, method):
    best = search_in(lake, 8).values["trees"]
    users_settings = parse_settings(f"methods.lightgbm.trees = {Settings().methods.lightgbm.trees}".encode())
    assert tuned_settings(lake, Settings(), END).methods.lightgbm.trees == best
    assert tuned_settings(lake, Settings(), END - DAY / 24) == Settings()
    assert tuned_settings(lake, users_settings, END).methods.lightgbm == users_settings.methods.lightgbm


def test_the_untuned_settings_stay_unless_a_trial_is_clearly_better(lake, method, monkeypatch):
    default = Settings().methods.lightgbm.trees
    monkeypatch.setitem(spaces.SPACES, "lightgbm", {"trees": spaces.Whole(default - 1, default)})
    result = search_in(lake, 10)
    assert result.best_loss_pct < result.untuned_loss_pct
    assert result.values == {}


@pytest.mark.parametrize("name", spaces.SPACES)
def test_both_ends_of_every_range_are_valid_settings(name):
    for end in ("low", "high"):
        values = {field: getattr(span, end) for field, span in spaces.SPACES[name].items()}
        assert section_of(with_values(Settings(), name, values), name).model_dump(include=set(values)) == values


def test_a_field_that_the_user_has_set_is_not_searched():
    settings = parse_settings(b"methods.tcn_bigru.dropout = 0.1")
    assert set(spaces.SPACES["tcn-bigru"]) - set(spaces.space_of("tcn-bigru", settings)) == {"dropout"}


def test_a_method_without_settings_is_refused(tmp_path, capsys):
    assert main(["tune", "--lake", Lake.open(tmp_path, create=True).location(), "--method", "profile"]) == 1
    assert "no hyperparameters to search" in capsys.readouterr().err


def test_what_loadkin_tune_finds_is_used_by_the_next_training(tmp_path, capsys, monkeypatch):
    """The untuned setting is made a poor one, so that the search is sure to better it."""
    lake, history = Lake.open(tmp_path, create=True), simulated_history(meters=4, days=40)
    times = pd.date_range(START, periods=history.load.shape[1], freq="h", name="timestamp")
    wide = pd.DataFrame(history.load.T, times, history.series.meter_id)
    wide.melt(value_name="kwh", ignore_index=False).to_csv(tmp_path / "inbox/readings.csv")
    monkeypatch.setitem(spaces.SPACES, "lightgbm", {"trees": spaces.Whole(10, 20)})
    score = validation.Validation.score
    monkeypatch.setattr(validation.Validation, "score", lambda self, values: score(self, values or {"trees": 1}))
    options = ["--lake", str(tmp_path), "--method", "lightgbm"]
    assert main(["tune", *options, "--trials", "2", "--searcher", "random"]) == 0
    searched = tomllib.loads(capsys.readouterr().out.partition("\n\n")[2])["methods"]["lightgbm"]
    assert main(["run", *options]) == 0
    assert 10 <= json.loads(lake.read(MODELS).settings.iloc[-1])["trees"] == searched["trees"] <= 20
