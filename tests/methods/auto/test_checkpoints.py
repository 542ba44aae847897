"""Stored networks of `auto`: those of earlier releases forecast as they did, and one that does not fit is refused.

The files in `released_models` were trained on simulated load by the release that they name. Never make them again.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from loadkin.errors import CannotServeError
from loadkin.methods.auto import checkpoints, layouts
from loadkin.methods.auto.checkpoints import starter
from loadkin.methods.protocol import Adapted, Weights
from loadkin.methods.registry import get_method
from tests.portfolios import simulated_history, task_on

AUTO = get_method("auto")


def released(name):
    return Weights.from_bytes((Path(__file__).with_name("released_models") / f"{name}.safetensors").read_bytes())


@pytest.mark.parametrize(
    ("version", "share", "as_released"),
    [
        (2, 0.0, [[9.7848, 11.2293, 12.727], [23.423, 25.2497, 27.1388], [21.6951, 23.5598, 25.4752]]),
        (2, 0.7, [[10.0526, 11.2902, 12.6495], [23.9021, 25.4735, 27.1838], [21.7392, 23.3428, 25.0769]]),
        (3, 0.7, [[9.7556, 11.2578, 12.819], [24.5087, 26.274, 28.1021], [22.567, 24.2453, 25.9817]]),
    ],
)
def test_a_released_network_and_its_adaptation_forecast_what_they_did(version, share, as_released):
    history, hours = simulated_history(meters=4, days=48), np.arange(48 * 24)
    history.load[1] += (hours % 24 // 4 == 1) * 0.3 * hours / 24
    adapted = {("m1", "electricity"): Adapted(released(f"auto_of_format_{version}_adapted"), weight=share)}
    quantiles = AUTO.forecast(task_on(history, 45, 30), released(f"auto_of_format_{version}"), adapted, [1])[0]
    np.testing.assert_allclose(quantiles[np.ix_([0, 5, 29], [0, 3, 6])], as_released, atol=2e-3)


def test_a_network_is_refused_when_the_code_has_one_more_weather_input(monkeypatch):
    monkeypatch.setattr(checkpoints, "DRIVERS", (*checkpoints.DRIVERS, "wind"))
    with pytest.raises(CannotServeError, match="weather: wind"):
        AUTO.check(starter())


def test_a_network_is_refused_when_two_inputs_of_one_width_have_changed_places(monkeypatch):
    monkeypatch.setattr(layouts, "LIKENESS", dict(reversed(layouts.LIKENESS.items())))
    with pytest.raises(CannotServeError, match="their order"):
        AUTO.check(starter())


def test_a_network_of_an_earlier_release_is_refused_when_an_input_that_it_had_has_grown(monkeypatch):
    monkeypatch.setitem(layouts.DAY_SETTING, "weather", layouts.DAY_SETTING["weather"] + 1)
    with pytest.raises(CannotServeError, match=r"day_setting\.0\.weight has the shape"):
        AUTO.check(released("auto_of_format_2"))


def test_a_network_that_lacks_a_tensor_is_refused():
    tensors = {name: array for name, array in starter().tensors.items() if name != "0.clock"}
    with pytest.raises(CannotServeError, match="clock"):
        AUTO.check(replace(starter(), tensors=tensors))
