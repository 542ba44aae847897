"""Spares Dagster's SQLite event log from connecting anew for each event, which takes a fifth of a small run."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import dagster as dg
from dagster._core.storage.event_log import SqliteEventLogStorage
from sqlalchemy import Engine, create_engine

_INDEX = "index"
_BUSY_SECONDS = 30
_SCHEMA_QUESTIONS = ("has_table", "has_secondary_index", "has_asset_key_col")
_NEEDED = (*_SCHEMA_QUESTIONS, "run_connection", "index_connection", "conn_string_for_shard")


@contextmanager
def kept_connections(instance: dg.DagsterInstance) -> Iterator[None]:
    """Within the block, the log keeps its connections, its compiled statements and what it learns of its schema."""
    log = instance.event_log_storage
    with ExitStack() as cleanup:
        # These methods are private to Dagster. With a version that lacks one, a run is merely slower.
        if isinstance(log, SqliteEventLogStorage) and all(hasattr(log, name) for name in _NEEDED):

            @cache
            def engine(database: str) -> Engine:
                with SqliteEventLogStorage.run_connection(log, database):  # It makes the tables.
                    kept = create_engine(log.conn_string_for_shard(database), connect_args={"timeout": _BUSY_SECONDS})
                cleanup.callback(kept.dispose)
                return kept

            methods = {name: cache(getattr(log, name)) for name in _SCHEMA_QUESTIONS} | {
                "run_connection": lambda run_id: engine(run_id).begin(),
                "index_connection": lambda: engine(_INDEX).begin(),
            }
            for name, method in methods.items():
                setattr(log, name, method)
                cleanup.callback(delattr, log, name)
        yield
