"""Lays the demo's files in a lake."""

import pandas as pd

from loadkin.errors import LakeError
from loadkin.lake.lake import Lake
from loadkin.schemas.source import FILES
from loadkin.simulation.demo import NOTICE, REGISTER_PATH, demo_files
from loadkin.stages.ingest.inbox import list_inbox

_MADE_BY_RUNS = ("manifests", "tables", "aside", "backtests", "forecasts", "similarity", "reports")
_NOTICE_FILE = "SIMULATED.md"


def write_demo(lake: Lake, now: pd.Timestamp) -> None:
    """The readings end at the start of this hour. It replaces an earlier demo, and refuses a lake with other data."""
    files = demo_files(now.tz_convert("UTC").floor("h"))
    if others := _other_data(lake, set(files)):
        raise LakeError(
            f"{lake.storage.location()}: this lake holds data that is not the demo's, such as {min(others)}.\n"
            "Name an empty folder with --lake. Nothing was changed."
        )
    if all(lake.storage.exists(path) and lake.storage.read(path) == content for path, content in files.items()):
        return
    lake.storage.write(_NOTICE_FILE, NOTICE)
    for folder in _MADE_BY_RUNS:  # The new readings would otherwise be merged with those of the earlier demo.
        lake.storage.remove(folder)
    for path, content in files.items():
        lake.storage.write(path, content)


def _other_data(lake: Lake, demo_paths: set[str]) -> set[str]:
    paths = {file.path for file in list_inbox(lake)} | set(lake.read(FILES, columns=["path"]).path)
    if lake.storage.exists(_NOTICE_FILE):
        return paths - demo_paths
    if lake.storage.exists(REGISTER_PATH):
        lines = [line for line in lake.storage.read(REGISTER_PATH).splitlines() if line.strip()[:1] not in (b"", b"#")]
        if len(lines) <= 1:  # The example that `loadkin init` writes has a header and no meter.
            return paths - {REGISTER_PATH}
    return paths
