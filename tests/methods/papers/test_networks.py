"""The networks and their parts, against the papers' tables and equations."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from loadkin.methods.papers import fusion_adversarial, kshape_datn, multi_energy_mmd, quantile_seq2seq, tcn_bigru
from loadkin.methods.papers.day_types import CLASSIFIER_COLUMNS, DayTypeClassifier
from loadkin.methods.papers.encoding import fill_from_earlier_days, target_encoding
from loadkin.methods.papers.network import errors
from loadkin.methods.papers.trainer import Trainer
from loadkin.methods.papers.windows import Domain, PaperWindows, Shape
from loadkin.methods.protocol import Weights
from loadkin.settings import Settings
from loadkin.transfer.loop import seeded, tensors_of
from tests.portfolios import simulated_history, task_on

pytestmark = pytest.mark.slow


def dense(inputs, outputs):
    return (inputs + 1) * outputs


def recurrent(gates, inputs, units):
    return gates * units * (inputs + units + 2)


def default_network(module, shape):
    with seeded(0):
        return module.METHOD.build(shape, module.METHOD.settings_of(Settings())).eval()


def random_windows(shape, count=3):
    with seeded(0):
        ahead, actual = (torch.randn(count, shape.hours_out, width) for width in (shape.columns, shape.carriers))
        return PaperWindows(torch.randn(count, shape.hours_in, shape.inputs), ahead, actual)


HUANG = (
    dense(6 * 3, 64)
    + 2 * dense(64 * 3, 64)
    + 2 * (recurrent(4, 64, 64) + recurrent(4, 128, 64))
    + dense(128, 32)
    + dense(32, 1)
)
# 168 hours are 162 after a kernel of 7, 54 after pooling by 3, and then 48 and 16.
HE = dense(7, 32) + dense(32 * 7, 32) + dense(16 * 8 * 32, 600) + dense(600, 100) + 3 * (dense(100, 50) + dense(50, 1))
LIU = (
    dense(6, 16)
    + 4 * 2 * (dense(16 * 4, 16) + dense(16 * 7, 16))
    + dense(48, 48)
    + dense(48, 1)
    + 2 * (recurrent(3, 48, 31) + 3 * recurrent(3, 62, 31))
    + dense(62, 24)
)
DONG = recurrent(4, 7, 40) + recurrent(4, 8, 40) + 2 * recurrent(4, 40, 40) + dense(88, 40) + dense(40, 7)
ZHU = recurrent(4, 6, 64) + recurrent(4, 64 + 5, 64) + dense(64, 1)


@pytest.mark.parametrize(
    ("module", "shape", "expected"),
    [
        (fusion_adversarial, Shape(24, 1, 1, 5), HUANG),
        (multi_energy_mmd, Shape(168, 1, 3, 5), HE),
        (tcn_bigru, Shape(24, 24, 1, 5, models=4), 4 * LIU),
        (quantile_seq2seq, Shape(24, 24, 1, 6), DONG),
        (kshape_datn, Shape(24, 24, 1, 5), ZHU),
    ],
)
def test_the_parameters_are_those_of_the_layer_sizes(module, shape, expected):
    assert sum(parameter.numel() for parameter in default_network(module, shape).parameters()) == expected


def test_fusion_is_the_dot_product_of_each_piece_with_the_raw_window():
    fused = fusion_adversarial.fuse_initial_state(torch.tensor([[1.0, 2, 3, 4, 5]]), torch.tensor([[10.0, 1]]))
    assert (fused * math.sqrt(2))[0].tolist() == pytest.approx([12, 34, 50])


def test_a_source_sample_weighs_more_the_less_the_discriminator_can_place_it():
    logits = torch.tensor([[0.0, 0.0], [math.log(9), 0.0], [200.0, 0.0]])
    nine_to_one = 0.9**-0.9 * 0.1**-0.1 - 1
    assert fusion_adversarial.transferability(logits).tolist() == pytest.approx([1, nine_to_one, 0], abs=1e-6)


def test_hes_one_pass_equals_a_pass_over_each_carriers_own_map():
    shape = Shape(168, 1, 3, 2)
    network, windows = default_network(multi_energy_mmd, shape), random_windows(shape)
    _, features = network(windows)
    for carrier, order in enumerate([[0, 1, 2, 3, 4], [1, 0, 2, 3, 4], [2, 1, 0, 3, 4]]):  # The paper's Table 1.
        carrier_features = network.convolutions(windows.past[:, None, :, order]).permute(0, 3, 2, 1).flatten(1)
        torch.testing.assert_close(features[:, carrier], network.shared(carrier_features))


def test_dongs_decoder_reads_the_load_ahead_only_when_forced_and_never_the_hour_it_forecasts():
    shape = Shape(24, 6, 1, 6)
    settings = Settings(methods={"quantile_seq2seq": {"dropout": 0, "decoder_layers": 3}}).methods.quantile_seq2seq
    network, windows = quantile_seq2seq.QuantileNetwork(shape, settings), random_windows(shape)
    other = replace(windows, actual=windows.actual + (torch.arange(6) == 3)[:, None])
    free = network.eval()(windows)[0]
    torch.testing.assert_close(network.train()(other)[0], free)
    forced = [network(replace(batch, forcing=1.0))[0] for batch in (windows, other)]
    assert (forced[0] != forced[1]).any(dim=3).any(dim=0).flatten().tolist() == [False] * 4 + [True] * 2


def test_the_quantile_loss_charges_a_high_quantile_most_for_being_low():
    forecast = torch.tensor([0.0, 1, 1, 1, 1, 1, 1]).expand(1, 2, 1, 7)
    actual = torch.tensor([[[1.0], [torch.nan]]])
    assert errors(forecast, actual).item() == pytest.approx(0.05 / 7)
    assert errors(forecast.flip(3), actual).item() == pytest.approx(0.95 / 7)


@pytest.mark.parametrize(
    ("module", "tuned"), [(kshape_datn, {"decoder", "output"}), (quantile_seq2seq, {"dense"})], ids=["zhu", "dong"]
)
def test_tuning_on_the_target_leaves_the_frozen_layers_as_they_were(module, tuned, monkeypatch):
    before, tune = {}, Trainer.fine_tune

    def recording(trainer, network, *arguments):
        before.update(tensors_of(network))
        tune(trainer, network, *arguments)

    monkeypatch.setattr(Trainer, "fine_tune", recording)
    settings = Settings(
        methods={module.METHOD.name.replace("-", "_"): {"from_profile": False, "steps": 5, "learning_rate": 0.001}}
    )
    (model,) = module.METHOD.adapt(task_on(simulated_history(3, 20), 20, 6, settings), Weights(), [0]).values()
    changed = {name for name, tensor in before.items() if not np.array_equal(tensor, model.weights.tensors[name])}
    assert {name.split(".")[0] for name in changed} == tuned


def test_lius_source_takes_no_training_from_the_target(monkeypatch):
    drawn, draw = [], Domain.draw
    monkeypatch.setattr(Domain, "draw", lambda domain, count: drawn.append(domain.inputs) or draw(domain, count))
    task = task_on(simulated_history(3, 10), 10, 6, Settings(methods={"tcn_bigru": {"steps": 10, "hidden_size": 4}}))
    for sources, expected in (([], (10, 0)), ([2], (10, 6))):
        drawn.clear()
        trainer, _ = tcn_bigru.METHOD.trainer(task, 0, sources)
        tcn_bigru.METHOD.learn(trainer)
        on_target = sum(inputs is trainer.target.inputs for inputs in drawn)
        assert (on_target, len(drawn) - on_target) == expected


def test_target_encoding_draws_a_rarely_seen_category_to_the_mean():
    load, codes, days = np.array([1.0, 1, 1, 1, 6]), np.array([0, 0, 0, 0, 1]), np.array([0, 0, 1, 1, 2])
    assert target_encoding(load, codes, days, 3) == pytest.approx([(2 * 1 + 2 * 2) / 4, (6 + 2 * 2) / 3, 2])


def test_a_gap_is_filled_from_earlier_days_only():
    values = np.arange(80.0)[:, None]
    values[[3, 30, 54]] = np.nan
    assert fill_from_earlier_days(values)[[3, 30, 54, 78], 0].tolist() == [0, 6, 6, 78]


def test_the_coming_days_type_is_told_from_the_calendar_before_its_load_is_seen():
    hours = np.arange(28 * 24)
    day_off = hours // 24 % 7 >= 5
    medoids = np.stack([np.arange(24) // 12, np.zeros(24)])  # Busy afternoons, and days off.
    load = medoids[day_off.astype(int), hours % 24][:, None]
    inputs = np.column_stack([load, hours % 24 / 23, day_off])
    domain = Domain.of(Shape(24, 24, 1, len(CLASSIFIER_COLUMNS)), inputs, load, np.ones(len(hours), bool), "cpu")
    classifier = DayTypeClassifier(2)
    classifier.fit(medoids, domain)
    windows = domain.windows_at(24 * torch.arange(7, 14))
    assert classifier(replace(windows, actual=windows.actual * torch.nan)).tolist() == [0, 0, 0, 0, 0, 1, 1]
