"""What `loadkin doctor` finds: the machine, its devices, and whether a short training on each agrees with the CPU."""

import platform
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

import loadkin
from loadkin.cluster import Cluster
from loadkin.compute.device import describe_device, find_device, gpus, is_cpu_build
from loadkin.compute.threads import usable_cores
from loadkin.errors import CannotServeError, ComputeError, SettingsError
from loadkin.evaluation.metrics import pinball
from loadkin.lake.lake import Lake
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.methods.registry import get_method
from loadkin.quantiles import LEVELS
from loadkin.settings import Settings
from loadkin.settings.methods import MethodSettings
from loadkin.settings.overrides import section_name, with_values
from loadkin.similarity.donors import donor_table
from loadkin.simulation.example import ISSUE_TIME, NEW_ROWS, example_history
from loadkin.transfer.loop import has_mixed_precision

_STEPS = 100
_HORIZON = 24
_SAME_WEIGHTS_WITHIN = 0.02  # Of the mean load: the same weights may differ only by a GPU's coarser arithmetic.
_LOSS_WITHIN = 1.5  # Times the CPU's loss: a GPU draws other batches, and after so few steps that still shows.


@dataclass(frozen=True)
class Diagnosis:
    subject: str
    text: str
    passed: bool = True


@dataclass(frozen=True)
class _Training:
    task: Task
    shared: Weights
    adapted: dict[tuple[str, str], Adapted]
    forecast: np.ndarray
    seconds: float


def examine(lake: Lake | None, settings: Settings, method_name: str) -> Iterator[Diagnosis]:
    yield Diagnosis("Loadkin", f"{loadkin.__version__}, Python {platform.python_version()}, {platform.platform()}")
    threads = min(settings.compute.threads, usable_cores())
    yield Diagnosis("PyTorch", f"{torch.__version__}, using {threads} of {usable_cores()} CPU threads")
    yield Diagnosis("Lake", lake.location() if lake else "none here, so the default settings are checked")
    yield from examine_devices(settings.compute.device, method_name)
    if lake is None or settings.compute.scheduler is None:
        yield Diagnosis("Cluster", "none is set, so all work stays in process")
        return
    try:
        with Cluster(settings.compute.scheduler, lake).connect() as client:
            examine_one = partial(_examine_worker, settings.compute.device, method_name)
            workers = client.gather(
                {at: client.submit(examine_one, workers=[at], pure=False) for at in client.nthreads()}
            )
    except ComputeError as error:
        yield Diagnosis("Cluster", str(error), passed=False)
        return
    yield Diagnosis(
        "Cluster", f"{settings.compute.scheduler}; workers that run this Loadkin and see the lake: {len(workers)}"
    )
    for worker, findings in sorted(workers.items()):
        yield from (replace(finding, text=f"{worker}: {finding.text}") for finding in findings)


def examine_devices(wanted: str, method_name: str) -> Iterator[Diagnosis]:
    method = get_method(method_name)
    if not method.targets_per_batch or section_name(method_name) not in MethodSettings.model_fields:
        raise SettingsError(f'"{method_name}" cannot be tried on a device. Name `auto` or a published method.')
    none = "none: this PyTorch is built for the CPU alone" if is_cpu_build() else "none found"
    yield Diagnosis("GPUs", "; ".join(map(_describe, gpus())) or none)
    try:
        yield Diagnosis("Device", f'{describe_device(find_device(wanted))}, as device = "{wanted}"')
    except ComputeError as error:
        yield Diagnosis("Device", str(error).partition("\n")[0], passed=False)
    task, actual = _simulated_task(method_name)
    on_cpu = _train(method, task)
    loss = pinball(actual, on_cpu.forecast)
    # The best that a forecast could do which is the same in every hour.
    flat = np.broadcast_to(np.quantile(actual, LEVELS, axis=1).T[:, None], on_cpu.forecast.shape)
    text = (
        f"cpu: {_STEPS} training steps of {method_name} on simulated meters in {on_cpu.seconds:.1f} s, "
        f"pinball loss {loss:.3f}"
    )
    yield Diagnosis("Training", f"{text} (a flat forecast: {pinball(actual, flat):.3f})", loss < pinball(actual, flat))
    for device in gpus():
        yield _compare(method, on_cpu, actual, device)


def _examine_worker(wanted: str, method_name: str) -> list[Diagnosis]:
    return list(examine_devices(wanted, method_name))


def _compare(method: Method, on_cpu: _Training, actual: np.ndarray, device: str) -> Diagnosis:
    task = replace(on_cpu.task, device=device)
    try:
        trained = _train(method, task)
        same_weights = method.forecast(task, on_cpu.shared, on_cpu.adapted, NEW_ROWS)
    except (CannotServeError, RuntimeError, TypeError) as error:  # MPS refuses a number type with TypeError.
        return Diagnosis(
            "Training", f'{device}: failed ({error}).\nSet device = "cpu" to work without it.', passed=False
        )
    loss, gap = pinball(actual, trained.forecast), np.abs(same_weights - on_cpu.forecast).max() / actual.mean()
    passed = bool(loss <= _LOSS_WITHIN * pinball(actual, on_cpu.forecast) and gap <= _SAME_WEIGHTS_WITHIN)
    text = (
        f"{device}: {trained.seconds:.1f} s, pinball loss {loss:.3f}; "
        f"with the CPU's weights, its forecast differs by at most {gap:.2%} of the mean load"
    )
    return Diagnosis("Training", text if passed else f'{text}.\nSet device = "cpu" to work without it.', passed)


def _train(method: Method, task: Task) -> _Training:
    started = time.monotonic()
    shared = method.fit(task)
    adapted = method.adapt(task, shared, NEW_ROWS)
    return _Training(
        task, shared, adapted, method.forecast(task, shared, adapted, NEW_ROWS), time.monotonic() - started
    )


def _describe(device: str) -> str:
    if device == "mps":
        return "mps, in float32"
    memory = torch.cuda.get_device_properties(device).total_memory / 2**30
    precision = "bfloat16 mixed precision" if has_mixed_precision(torch.device(device)) else "float32"
    return f"{describe_device(device)}, {memory:.0f} GB, in {precision}"


def _simulated_task(method_name: str) -> tuple[Task, np.ndarray]:
    """Returns a simulated task, and the new meter's load over the horizon."""
    history, settings = example_history(), with_values(Settings(), method_name, {"steps": _STEPS})
    portfolio = history.at(ISSUE_TIME, _HORIZON)
    actual = history.load[NEW_ROWS, portfolio.now :][:, :_HORIZON]
    return Task(portfolio, donor_table(portfolio, NEW_ROWS, settings), settings, _HORIZON), actual
