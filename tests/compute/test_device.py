import subprocess
import sys

import pytest
import torch

from loadkin.compute import device
from loadkin.compute.device import find_device
from loadkin.errors import ComputeError, SettingsError
from loadkin.settings import Settings, parse_settings
from resources.compute import ComputeResource

pytestmark = pytest.mark.slow


@pytest.fixture
def machine(monkeypatch):
    def with_gpus(cuda=0, mps=False):
        monkeypatch.setattr(device, "is_cpu_build", lambda: False)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: cuda)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)

    return with_gpus


@pytest.mark.parametrize(("cuda", "mps", "expected"), [(2, True, "cuda:0"), (0, True, "mps"), (0, False, "cpu")])
def test_auto_takes_cuda_else_mps_else_the_cpu(machine, cuda, mps, expected):
    machine(cuda, mps)
    assert find_device("auto") == expected


def test_a_named_device_is_taken_over_a_preferred_one(machine):
    machine(cuda=2)
    assert [find_device(name) for name in ("cpu", "cuda", "cuda:1")] == ["cpu", "cuda:0", "cuda:1"]


@pytest.mark.parametrize(
    ("cuda", "wanted", "said"), [(0, "cuda", "finds no GPU"), (1, "cuda:1", "only cuda:0"), (1, "mps", "only cuda:0")]
)
def test_a_gpu_that_is_not_there_stops_the_run_at_its_start(machine, cuda, wanted, said):
    machine(cuda)
    with pytest.raises(ComputeError, match=f'"{wanted}" was asked for.*{said}'):
        ComputeResource(device=wanted).wanted_device(Settings())


def test_the_resource_follows_the_settings_unless_it_is_configured():
    settings = parse_settings(b'[compute]\ndevice = "cpu"')
    assert ComputeResource().wanted_device(settings) == "cpu"
    assert ComputeResource(device="auto").wanted_device(settings) == "auto"


@pytest.mark.parametrize("line", ['device = "gpu"', 'scheduler = "localhost"', 'scheduler = "tcp://localhost:99999"'])
def test_a_mistyped_device_or_scheduler_is_refused_with_an_example(line):
    with pytest.raises(SettingsError, match=r'compute\.\w+: ".*" is not .*(cuda:1|tcp://HOST:8786)'):
        parse_settings(f"[compute]\n{line}".encode())


def test_setting_up_a_run_loads_neither_pytorch_nor_dask_nor_optuna():
    script = """
import sys
import loadkin.stages.tuned, loadkin.stages.weather.open_meteo
from loadkin.cluster import workers_for
assert list(workers_for("tcp://127.0.0.1:1", None).map(abs, [])) == []
print(sorted({"torch", "distributed", "optuna"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
