"""What `loadkin doctor` finds: the machine, its devices, and whether a short training on each agrees with the CPU."""

import os
import platform
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import torch

import loadkin
from loadkin.cluster import Cluster
from loadkin.compute.device import describe_device, find_device, gpus, is_cpu_build
from loadkin.errors import CannotServeError, ComputeError, SettingsError
from loadkin.evaluation.metrics import pinball
from loadkin.features.history import History
from loadkin.lake.lake import Lake
from loadkin.methods.protocol import Adapted, Method, Task, Weights
from loadkin.methods.registry import get_method
from loadkin.quantiles import LEVELS
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.settings import Settings
from loadkin.settings.overrides import with_values
from loadkin.similarity.donors import donor_table
from loadkin.transfer.loop import has_mixed_precision

_STEPS = 100
_METERS, _DAYS, _NEW_DAYS, _HORIZON = 6, 50, 21, 24
_ROWS = [0, 1]  # The new meter, in both its carriers.
_SAME_WEIGHTS_WITHIN = 0.02  # Of the mean load: the same weights may differ only by a GPU's coarser arithmetic.
_LOSS_WITHIN = 1.5  # Times the CPU's loss: a GPU draws other batches, and after so few steps that still shows.


@dataclass(frozen=True)
class Finding:
    subject: str
    text: str
    sound: bool = True


@dataclass(frozen=True)
class _Training:
    task: Task
    shared: Weights
    adapted: dict[tuple[str, str], Adapted]
    forecast: np.ndarray
    seconds: float


def examine(lake: Lake | None, settings: Settings, method_name: str) -> Iterator[Finding]:
    yield Finding("Loadkin", f"{loadkin.__version__}, Python {platform.python_version()}, {platform.platform()}")
    yield Finding("PyTorch", f"{torch.__version__}, using {torch.get_num_threads()} of {os.cpu_count()} CPU threads")
    yield Finding("Lake", lake.location() if lake else "none here, so the default settings are checked")
    yield from examine_devices(settings.compute.device, method_name)
    if lake is None or settings.compute.scheduler is None:
        yield Finding("Cluster", "none is set, so all work stays in process")
        return
    try:
        with Cluster(settings.compute.scheduler, lake).connect() as client:
            examine_one = partial(_examine_worker, settings.compute.device, method_name)
            workers = client.gather(
                {at: client.submit(examine_one, workers=[at], pure=False) for at in client.nthreads()}
            )
    except ComputeError as error:
        yield Finding("Cluster", str(error), sound=False)
        return
    yield Finding(
        "Cluster", f"{settings.compute.scheduler}; workers that run this Loadkin and see the lake: {len(workers)}"
    )
    for worker, findings in sorted(workers.items()):
        yield from (replace(finding, text=f"{worker}: {finding.text}") for finding in findings)


def examine_devices(wanted: str, method_name: str) -> Iterator[Finding]:
    method = get_method(method_name)
    if not method.targets_per_batch:
        raise SettingsError(f'"{method_name}" uses no device. Name `auto` or one of the papers\' methods.')
    none = "none: this PyTorch is built for the CPU alone" if is_cpu_build() else "none found"
    yield Finding("GPUs", "; ".join(map(_describe, gpus())) or none)
    try:
        yield Finding("Device", f'{describe_device(find_device(wanted))}, as device = "{wanted}"')
    except ComputeError as error:
        yield Finding("Device", str(error).partition("\n")[0], sound=False)
    task, actual = _simulated_task(method_name)
    on_cpu = _train(method, task)
    loss = pinball(actual, on_cpu.forecast)
    # The best that a forecast could do which is the same in every hour.
    flat = np.broadcast_to(np.quantile(actual, LEVELS, axis=1).T[:, None], on_cpu.forecast.shape)
    text = (
        f"cpu: {_STEPS} steps of {method_name} on simulated meters in {on_cpu.seconds:.1f} s, pinball loss {loss:.3f}"
    )
    yield Finding("Training", f"{text} (a flat forecast: {pinball(actual, flat):.3f})", loss < pinball(actual, flat))
    for device in gpus():
        yield _compare(method, on_cpu, actual, device)


def _examine_worker(wanted: str, method_name: str) -> list[Finding]:
    return list(examine_devices(wanted, method_name))


def _compare(method: Method, on_cpu: _Training, actual: np.ndarray, device: str) -> Finding:
    task = replace(on_cpu.task, device=device)
    try:
        trained = _train(method, task)
        same_weights = method.forecast(task, on_cpu.shared, on_cpu.adapted, _ROWS)
    except (CannotServeError, RuntimeError, TypeError) as error:  # MPS refuses a number type with TypeError.
        return Finding("Training", f'{device}: failed ({error}).\nSet device = "cpu" to work without it.', sound=False)
    loss, gap = pinball(actual, trained.forecast), np.abs(same_weights - on_cpu.forecast).max() / actual.mean()
    sound = bool(loss <= _LOSS_WITHIN * pinball(actual, on_cpu.forecast) and gap <= _SAME_WEIGHTS_WITHIN)
    text = (
        f"{device}: {trained.seconds:.1f} s, pinball loss {loss:.3f}; "
        f"with the CPU's weights, its forecast differs by at most {gap:.2%} of the mean load"
    )
    return Finding("Training", text if sound else f'{text}.\nSet device = "cpu" to work without it.', sound)


def _train(method: Method, task: Task) -> _Training:
    started = time.monotonic()
    shared = method.fit(task)
    adapted = method.adapt(task, shared, _ROWS)
    return _Training(task, shared, adapted, method.forecast(task, shared, adapted, _ROWS), time.monotonic() - started)


def _describe(device: str) -> str:
    if device == "mps":
        return "mps, in float32"
    memory = torch.cuda.get_device_properties(device).total_memory / 2**30
    precision = "bfloat16 mixed precision" if has_mixed_precision(torch.device(device)) else "float32"
    return f"{describe_device(device)}, {memory:.0f} GB, in {precision}"


def _simulated_task(method_name: str) -> tuple[Task, np.ndarray]:
    """Meters with a daily wave and some noise, and what the new one goes on to use."""
    start, hours = pd.Timestamp("2024-01-01", tz="UTC"), np.arange((_DAYS + 1) * 24)
    series = pd.MultiIndex.from_product(
        [[f"meter {number}" for number in range(_METERS)], ["electricity", "cooling"]], names=["meter_id", "carrier"]
    ).to_frame(index=False)
    series = series.assign(site_id=None, timezone="UTC", country=None, subdivision=None, may_donate=True)
    wave = 10 + 5 * np.sin(2 * np.pi * hours / 24 + 0.1 * np.arange(len(series))[:, None])
    load = np.random.default_rng(0).normal(wave, 1).astype(np.float32)
    load[_ROWS, : (_DAYS - _NEW_DAYS) * 24] = np.nan
    known = np.isfinite(load)
    series["first_reading_at"] = start + pd.to_timedelta(known.argmax(axis=1), unit="h")
    history = History(series, start, load, known, np.zeros_like(known), CLEAN_WEATHER.schema.empty_table().to_pandas())
    portfolio = history.at(start + pd.Timedelta(days=_DAYS), _HORIZON)
    settings = with_values(Settings(), method_name, {"steps": _STEPS})
    return Task(portfolio, donor_table(portfolio, _ROWS, settings), settings, _HORIZON), load[_ROWS, -_HORIZON:]
