from dataclasses import replace

import numpy as np
import pytest
import torch

from loadkin import doctor
from loadkin.errors import CannotServeError
from loadkin.methods.registry import get_method
from loadkin.settings import Settings
from loadkin.settings.overrides import with_values
from loadkin.transfer import loop
from loadkin.transfer.loop import Budget, has_mixed_precision, train
from pipeline.cli import main
from tests.compute.pretend_gpu import GPU, PretendGpu
from tests.portfolios import begin_on, simulated_history, task_on

pytestmark = pytest.mark.slow

NETWORKS = ["auto", "fusion-adversarial", "tcn-bigru", "multi-energy-mmd", "quantile-seq2seq", "kshape-datn"]


def fit_a_line(batch_size, steps=150, before_step=lambda step: None):
    """y = 3x, by a network of one weight. Gives the weight and the number type of each step's output."""
    network, types = torch.nn.Linear(1, 1, bias=False), set()

    def loss_of(step):
        before_step(step)
        x = torch.linspace(-1, 1, step.batch_size)[:, None]
        y = network(x)
        types.add(y.dtype)
        return (y - 3 * x).square().mean()

    train(network, loss_of, [torch.optim.SGD(network.parameters(), 0.5)], Budget(steps, batch_size))
    return network.weight, types


def task_for(name, device):
    history = simulated_history(meters=4, days=50, carriers=("electricity", "cooling"))
    begin_on(history, 0, 10)
    return replace(task_on(history, 49, settings=with_values(Settings(), name, {"steps": 3})), device=device)


def forecast_by(name, task):
    method = get_method(name)
    shared = method.fit(task)
    return method.forecast(task, shared, method.adapt(task, shared, [0]), [0])


@pytest.mark.parametrize("message", ["CUDA out of memory. Tried to allocate 2 GiB", "MPS backend out of memory"])
def test_the_batch_is_halved_until_it_fits_in_memory_and_then_stays(message):
    tried = []

    def allocate(step):
        tried.append(step.batch_size)
        if step.batch_size > 16:
            raise RuntimeError(message)

    weight, _ = fit_a_line(64, before_step=allocate)
    assert tried == [64, 32] + [16] * 150
    assert weight.item() == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize(
    ("error", "raised"),
    [(torch.OutOfMemoryError("CUDA out of memory"), CannotServeError), (RuntimeError("shapes differ"), RuntimeError)],
)
def test_a_full_device_leaves_the_meter_to_the_fallback_and_other_errors_are_not_hidden(error, raised):
    def fail(step):
        raise error

    with pytest.raises(raised):
        fit_a_line(64, before_step=fail)


@pytest.mark.parametrize(
    ("device", "bf16", "used"), [("cuda", True, True), ("cuda", False, False), ("cpu", True, False)]
)
def test_mixed_precision_is_used_only_on_a_cuda_device_that_has_it(monkeypatch, device, bf16, used):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: bf16)
    assert has_mixed_precision(torch.device(device)) is used


def test_mixed_precision_computes_in_bfloat16_and_keeps_float32_weights(monkeypatch):
    monkeypatch.setattr(loop, "has_mixed_precision", lambda device: True)
    weight, types = fit_a_line(16)
    assert (types, weight.dtype) == ({torch.bfloat16}, torch.float32)
    assert weight.item() == pytest.approx(3, abs=0.05)


def test_the_default_method_trains_under_mixed_precision(monkeypatch):
    task = task_for("auto", "cpu")
    exact = forecast_by("auto", task)
    monkeypatch.setattr(loop, "has_mixed_precision", lambda device: True)
    mixed = forecast_by("auto", task)
    assert not np.array_equal(mixed, exact)
    np.testing.assert_allclose(mixed, exact, rtol=0.1)


@pytest.mark.parametrize(
    "misplaced",
    [
        lambda: torch.ones(2, device=GPU) + torch.arange(2),
        lambda: torch.nn.Linear(2, 1).to(GPU)(torch.ones(2)),
        lambda: torch.ones(2)[torch.arange(2, device=GPU)],
        lambda: torch.ones(2).to(GPU).numpy(),
        lambda: torch.as_tensor(np.ones(2), device=GPU),
    ],
)
def test_the_pretend_gpu_refuses_what_a_real_one_would(misplaced):
    with PretendGpu(), pytest.raises((RuntimeError, TypeError), match=r"two devices|NumPy|float64"):
        misplaced()


@pytest.mark.parametrize("name", NETWORKS)
def test_every_network_keeps_its_tensors_on_the_device_it_was_given(name):
    task = task_for(name, str(GPU))
    with PretendGpu() as gpu:
        forecast = forecast_by(name, task)
    assert gpu.operations > 100
    assert np.isfinite(forecast).all()


def test_doctor_trains_on_the_cpu_and_names_a_device_that_is_missing(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(doctor, "_STEPS", 5)
    (tmp_path / "inbox").mkdir()
    (tmp_path / "loadkin.toml").write_text('[compute]\ndevice = "cuda:63"')
    assert main(["doctor", "--lake", str(tmp_path)]) == 1
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[1] for line in lines if line.startswith("FAULT")] == ["Device"]
    assert any(line.startswith("ok    Training  cpu") for line in lines)


@pytest.mark.parametrize(("error", "passed"), [(1.0, True), (1.1, False)])
def test_doctor_passes_a_gpu_only_if_it_agrees_with_the_cpu(monkeypatch, error, passed):
    class Stand:
        targets_per_batch = 1
        profile = get_method("profile")
        fit = staticmethod(profile.fit)

        def adapt(self, task, shared, rows):
            return {}

        def forecast(self, task, shared, adapted, rows):
            return self.profile.forecast(task, shared, adapted, rows) * (error if task.device == "mps" else 1)

    monkeypatch.setattr(doctor, "gpus", lambda: ["mps"])
    monkeypatch.setattr(doctor, "get_method", lambda name: Stand())
    *_, on_cpu, on_gpu = doctor.examine_devices("cpu", "auto")
    assert (on_cpu.passed, on_gpu.passed) == (True, passed)
    assert on_gpu.text.startswith("mps")
