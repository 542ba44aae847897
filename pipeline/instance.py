"""The Dagster instance of a lake, which holds the history of its runs and nothing that cannot be done without."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dagster as dg
import yaml
from filelock import FileLock
from sqlalchemy.exc import DBAPIError

from loadkin.errors import LakeError, SettingsError
from loadkin.lake.lake import Lake
from loadkin.lake.storage import Storage

CONFIG_FILE = "dagster.yaml"


def dagster_home(lake: Lake) -> Path:
    return lake.local_folder / "dagster"


@contextmanager
def open_instance(lake: Lake) -> Iterator[dg.DagsterInstance]:
    home = dagster_home(lake)
    try:
        with _load(lake, home) as instance:
            yield instance
    except DBAPIError as error:
        raise LakeError(
            f"{home}: Dagster cannot keep its record of runs ({str(error.orig).strip()}).\n"
            "If the disk is full, free some space. If that folder is damaged, delete it: it holds only the history "
            "of runs. What the lake stored is unharmed."
        ) from error


def _load(lake: Lake, home: Path) -> dg.DagsterInstance:
    lake_config = _own_config(lake)
    defaults = yaml.safe_load(Path(__file__).with_name(CONFIG_FILE).read_text())
    Storage.at(home).write(CONFIG_FILE, yaml.safe_dump(defaults | lake_config).encode())
    try:
        with FileLock(home / "creating.lock"):  # Two processes that make the tables at once trip over each other.
            instance = dg.DagsterInstance.from_config(str(home))
        if lake_config:
            _ = instance.run_launcher, instance.run_coordinator  # Else a fault in them shows only at the first launch.
    except Exception as error:  # The file can name any class, and each fails in its own way.
        if not lake_config:
            raise
        cause = f"{error}\n{error.__cause__ or ''}".strip()
        raise SettingsError(f"{lake.storage.location(CONFIG_FILE)}: Dagster cannot use this file.\n{cause}") from error
    return instance


def _own_config(lake: Lake) -> dict[str, Any]:
    if not lake.storage.exists(CONFIG_FILE):
        return {}
    where = lake.storage.location(CONFIG_FILE)
    try:
        lake_config = yaml.safe_load(lake.storage.read(CONFIG_FILE)) or {}
    except yaml.YAMLError as error:
        raise SettingsError(f"{where}: this is not valid YAML ({error}).\nMend it, or delete it.") from error
    if not isinstance(lake_config, dict):
        raise SettingsError(f"{where}: this is not a table of Dagster's settings.\nMend it, or delete it.")
    return lake_config
