"""What Loadkin does differently on a Mac, as far as another machine can show it."""

import ctypes
import runpy
from importlib import import_module, util
from types import SimpleNamespace

import pytest
import torch

from loadkin.compute import openmp
from loadkin.errors import SettingsError
from loadkin.methods.papers.lstm import StackedBiLstm
from tests.compute.pretend_gpu import GPU, PretendGpu


def test_on_macos_lightgbm_is_loaded_after_pytorch_and_keeps_to_one_thread(monkeypatch):
    loaded, threads = [], ctypes.c_int()
    monkeypatch.setattr(openmp, "platform", SimpleNamespace(system=lambda: "Darwin"))
    monkeypatch.setattr(openmp, "import_module", lambda name: loaded.append(name) or import_module(name))
    library = runpy.run_path(util.find_spec("loadkin.methods.lightgbm").origin)["lightgbm"].basic._LIB
    library.LGBM_GetMaxThreads(ctypes.byref(threads))
    library.LGBM_SetMaxThreads(-1)
    assert (loaded, threads.value) == (["torch", "lightgbm"], 1)


@pytest.mark.parametrize(("system", "remedy"), [("Darwin", "brew install libomp"), ("Linux", "libgomp1")])
def test_a_missing_openmp_is_named_with_the_way_to_get_it(monkeypatch, system, remedy):
    def load(name):
        if name == "lightgbm":
            raise OSError("Library not loaded")

    monkeypatch.setattr(openmp.platform, "system", lambda: system)
    monkeypatch.setattr(openmp, "import_module", load)
    with pytest.raises(SettingsError, match=f"(?s)Library not loaded.*{remedy}"):
        openmp.import_lightgbm()


@pytest.mark.parametrize(("dropout", "training"), [(0.5, False), (0.0, True), (1.0, True)])  # None is left to chance.
def test_on_mps_the_stacked_lstm_gives_pytorchs_states_and_gradients_without_its_dropout(
    dropout, training, monkeypatch
):
    def states_and_gradients(inputs):
        states = lstm.last_states(inputs)
        return [
            tensor.cpu() for tensor in (states, *torch.autograd.grad(states.square().sum(), list(lstm.parameters())))
        ]

    lstm, inputs = StackedBiLstm(3, 2, dropout).train(training), torch.linspace(-1, 1, 60).reshape(4, 5, 3)
    expected = states_and_gradients(inputs)
    monkeypatch.delattr(torch.nn.LSTM, "forward")
    with PretendGpu():
        lstm.to(GPU)
        on_mps = states_and_gradients(inputs.to(GPU))
    torch.testing.assert_close(on_mps, expected)
