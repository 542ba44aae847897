import os
import socket

import pytest

# The suite runs a worker on each core, and libraries that also start a thread for each core would fight over them.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

# A developer's own lake and Dagster instance must never be what a test works on.
for variable in ("LOADKIN_LAKE", "DAGSTER_HOME"):
    os.environ.pop(variable, None)

# Most test modules carry their own marker. These paths are slow as a whole, or hold files that never change.
SLOW_PATHS = (
    "tests/format_v",
    "tests/methods/auto/test_auto",
    "tests/methods/auto/test_history",
    "tests/methods/auto/test_starter",
    "tests/model_v",
    "tests/pipeline/",
    "tests/pretraining/",
)
SERVICE_FIXTURES = {"browser", "idle_scheduler", "postgres_port", "running_dask"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(SLOW_PATHS):
            item.add_marker(pytest.mark.slow)
        if SERVICE_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.service)


@pytest.fixture(scope="session", autouse=True)
def compiled_statements_are_kept():
    """Dagster makes an engine for each event, and so compiles each statement anew: a fifth of a small run."""
    from dagster._core.storage.event_log.sqlite import sqlite_event_log

    engines, create = {}, sqlite_event_log.create_engine

    def engine_for(address, **options):
        if address not in engines:
            engines[address] = create(address, **options)  # It pools no connections.
        return engines[address]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sqlite_event_log, "create_engine", engine_for)
        yield


@pytest.fixture
def closed_port():
    """Bound but not listening, so it is ours and refuses every connection."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield bound.getsockname()[1]
