"""Fetches the new rows of each SQL source into Parquet files in the inbox, for ingest to read like any other."""

import logging
import re
from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel

from loadkin.errors import ExchangeError
from loadkin.fingerprint import digest, fingerprint
from loadkin.ingest.names import INBOX, SOURCES_FOLDER
from loadkin.ingest.tables.heading import read_heading
from loadkin.lake.lake import Lake
from loadkin.run import Run
from loadkin.schemas.exchange import SOURCES
from loadkin.settings.exchange import SourceSettings
from loadkin.stages.exchange.cursors import Chunk, Position
from loadkin.text import counted

log = logging.getLogger(__name__)

_PLAIN_TIME_COLUMNS = ("timestamp", "issued_at", "start", "end")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}")


class _State(BaseModel):
    """What is stored of one source."""

    asked_with: str
    """A fingerprint of the query and the cursor. When they change, everything is fetched again."""
    position: Position | None = None
    future: str | None = None
    """A checksum of the stored rows whose cursor lies in the future."""
    whole_at: str = ""
    """When it was last fetched whole, or else first asked."""
    files: dict[str, str] = {}
    """The checksum of each file, if the source has no cursor."""
    fetched_at: str = ""
    rows: int = 0
    error: str | None = None


def fetch_sources(run: Run) -> None:
    """A source that fails stops no other, and `failed_sources` then names it."""
    stored = run.lake.manifest(SOURCES).metadata.get("sources", {})
    names = [source.name for source in run.settings.sources]
    states = {name: _State.model_validate(stored[name]) for name in names if name in stored}
    for source in run.settings.sources:
        asked_with = fingerprint(source.query.split(), source.cursor)
        if source.name not in states or states[source.name].asked_with != asked_with:
            states[source.name] = _State(asked_with=asked_with, whole_at=run.now.isoformat())
        state = states[source.name]
        state.fetched_at, state.rows, state.error = run.now.isoformat(), 0, None
        try:
            for _ in _store_chunks(run, source, state):
                _commit(run.lake, states)
            state.whole_at = state.fetched_at
        except ExchangeError as error:
            state.error = str(error)
            log.warning(
                'The source "%s" was not fetched whole, so the run goes on with what is stored: %s', source.name, error
            )
        if state.rows:
            log.info('Fetched %s from the source "%s".', counted(state.rows, "row"), source.name)
    if states or stored:
        _commit(run.lake, states)


def failed_sources(lake: Lake) -> dict[str, str]:
    """Returns the cause and the remedy for each source whose last fetch failed."""
    states = lake.manifest(SOURCES).metadata.get("sources", {})
    return {name: state["error"] for name, state in states.items() if state["error"]}


def _store_chunks(run: Run, source: SourceSettings, state: _State) -> Iterator[None]:
    """Yields each time that a file is stored and the state has moved past it."""
    from loadkin.stages.exchange.databases import (
        connected,  # SQLAlchemy is slow to load, and most lakes have no source.
    )
    from loadkin.stages.exchange.queries import new_chunks

    storage, folder, count = run.lake.storage, f"{INBOX}/{SOURCES_FOLDER}/{source.name}", 0
    with connected(source.url_env, source.timeout_seconds) as (connection, limit):
        chunks = new_chunks(connection, limit, source, state.position, state.future, run.now.to_pydatetime())
        for count, chunk in enumerate(chunks, 1):
            content = _file_of(chunk, source.cursor, state.whole_at)
            if source.cursor:
                path = f"{folder}/{run.now:%Y-%m/%Y-%m-%dT%H%M%S.%f}-{count:05d}.parquet"
            else:  # The same names each time, so that a calendar or a register is replaced whole.
                path = f"{folder}/all-{count:05d}.parquet"
                if state.files.get(path) == digest(content) and storage.exists(path):
                    continue
            storage.write(path, content)
            state.files |= {} if source.cursor else {path: digest(content)}
            state.position, state.rows = chunk.position, state.rows + len(chunk.rows)
            state.future = chunk.future or state.future
            yield
    if not source.cursor and not count and state.files:
        raise ExchangeError(
            "its query gave no rows, so those of the last fetch still stand.\n"
            f"If they should not, set withdrawn = true under [[files]] for {SOURCES_FOLDER}/{source.name}."
        )


def _file_of(chunk: Chunk, cursor: str | None, whole_at: str) -> bytes:
    rows = chunk.rows
    if cursor:
        name = (
            cursor if cursor in rows.column_names else next(n for n in rows.column_names if n.lower() == cursor.lower())
        )
        rows = rows if _is_data(rows, name) else rows.drop_columns(name)
        # Else a correction back to an earlier value would be a copy of an earlier file, and be passed over.
        rows = rows.replace_schema_metadata({"after": whole_at, "position": repr(chunk.position)})
    sink = pa.BufferOutputStream()
    pq.write_table(rows, sink, compression="zstd")
    return bytes(sink.getvalue().to_pybytes())


def _is_data(rows: pa.Table, cursor: str) -> bool:
    """A cursor such as `loaded_at` or a row number would be mistaken for the time or the load, so it is left out."""
    if cursor.lower() in _PLAIN_TIME_COLUMNS:
        return True
    others = (column for name, column in zip(rows.column_names, rows.columns, strict=True) if name != cursor)
    if any(map(_holds_times, others)) or {*map(str.lower, rows.column_names)} & {*_PLAIN_TIME_COLUMNS}:
        return False
    return _holds_times(rows[cursor]) or read_heading(cursor).says("time")


def _holds_times(column: pa.ChunkedArray) -> bool:
    return any(_DATE.match(str(value)) for value in column.drop_null()[:1].to_pylist())


def _commit(lake: Lake, states: dict[str, _State]) -> None:
    rows = [
        {
            "source": name,
            "cursor": state.position and state.position.value,
            "fetched_at": pd.Timestamp(state.fetched_at),
        }
        | state.model_dump(include={"rows", "error"})
        for name, state in states.items()
    ]
    metadata = {"sources": {name: state.model_dump(mode="json") for name, state in states.items()}}
    lake.write(SOURCES, pd.DataFrame(rows), metadata=metadata)
