"""Fetches the rows of a source's query that are newer than its cursor, a chunk at a time."""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import sqlalchemy as sa

from loadkin.errors import ExchangeError
from loadkin.fingerprint import digest
from loadkin.settings.exchange import SourceSettings
from loadkin.settings.section import suggest
from loadkin.stages.exchange.cursors import PARSERS, Chunk, Position
from loadkin.stages.exchange.time_limits import TimeLimit

CHUNK_ROWS = 1_000_000  # Of one file in the inbox.
MAX_COMPARED_ROWS = 100_000
"""More rows than this with one value of the cursor are a bulk load. They are counted, and not fetched to compare."""
_BATCH_ROWS = 50_000  # Python's objects take ten times the memory of Arrow's.
_TIE_BREAKERS = 2  # As a rule the meter and the time, so that a chunk holds unbroken stretches of readings.
_EASTMOST = timedelta(hours=14)  # A time with no zone may be this far ahead of UTC and still be now.
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def new_chunks(
    connection: sa.Connection,
    limit: TimeLimit,
    source: SourceSettings,
    stored: Position | None,
    stored_future: str | None,
    now: datetime,
) -> Iterator[Chunk]:
    """The rows that share the stored value of the cursor come again if any of them is new or has changed.

    So do those whose cursor is a time after `now`. They never move the position, or they would hide all later rows.
    """
    stored = None if stored and _is_future(stored.parsed, now) else stored
    statement, cursor, stored = limit.call(lambda: _statement(connection, source, stored))
    result = limit.call(lambda: connection.execution_options(stream_results=True).execute(statement))
    names = list(result.keys())
    position, held, future = None, list[pa.Table](), list[Sequence]()
    batches = iter(lambda: limit.call(lambda: result.fetchmany(min(_BATCH_ROWS, CHUNK_ROWS))), [])
    place = None if cursor is None else names.index(cursor)
    for columns in _split_after(stored, place, _without_future(batches, place, now, future)):
        before, position = position, None if place is None else _advanced(position, stored, columns, place)
        is_tied = stored is not None and position is not None and position.value == stored.value
        if stored and before == stored and not is_tied:
            held = []  # The rows with the stored value are those that were stored.
        held.append(pa.table([_array(column) for column in columns], names=names))
        if is_tied and stored and position and position.rows <= stored.rows <= MAX_COMPARED_ROWS:
            continue  # Whether these rows are new is known only once they have all come.
        if sum(map(len, held)) >= CHUNK_ROWS:
            yield Chunk(_joined(held), position)
            held = []
    held = [] if stored and position == stored else held
    checksum = digest("".join(sorted(map(repr, future))).encode()) if future else None
    if future and checksum != stored_future:
        held.append(pa.table([_array(column) for column in zip(*future, strict=True)], names=names))
    if held:
        yield Chunk(_joined(held), position or stored, checksum)


def _is_future(value: object, now: datetime) -> bool:
    if isinstance(value, str) and _ISO_DATE.match(value):  # As SQLite keeps times.
        try:
            value = datetime.fromisoformat(value)
        except ValueError:
            return False
    if isinstance(value, datetime) and value.tzinfo:
        return value > now
    latest = now.astimezone(UTC).replace(tzinfo=None) + _EASTMOST
    return value > latest if isinstance(value, datetime) else isinstance(value, date) and value > latest.date()


def _without_future(
    batches: Iterable[Sequence], place: int | None, now: datetime, future: list[Sequence]
) -> Iterator[Sequence]:
    """Moves the rows whose cursor lies in the future from the batches into that list."""
    for batch in batches:
        # A batch is in the cursor's order, so as a rule its last row settles it.
        if place is None or not _is_future(batch[-1][place], now):
            yield batch
            continue
        future += [row for row in batch if _is_future(row[place], now)]
        if present := [row for row in batch if not _is_future(row[place], now)]:
            yield present


def _split_after(stored: Position | None, place: int | None, batches: Iterable[Sequence]) -> Iterator[list[tuple]]:
    """Yields the columns of each batch. The rows with the stored value of the cursor come apart from newer ones."""
    for batch in batches:
        columns, tied = list(zip(*batch, strict=True)), 0
        if stored and place is not None and _text_of(columns[place][0]) == stored.value:
            tied = columns[place].count(columns[place][0])
        if 0 < tied < len(batch):
            yield [column[:tied] for column in columns]
            columns = [column[tied:] for column in columns]
        yield columns


def _text_of(value: object) -> str:
    return value.isoformat() if isinstance(value, date) else str(value)


def _statement(
    connection: sa.Connection, source: SourceSettings, stored: Position | None
) -> tuple[Any, str | None, Position | None]:
    """Returns the statement, the cursor's name as the database spells it, and the position that it starts from."""
    # A colon would start a bound parameter, and the line break ends a comment on the query's last line.
    query = sa.text(source.query.strip().rstrip(";").replace(":", r"\:") + "\n")
    if source.cursor is None:
        return query, None, None
    everything: Any = sa.literal_column("*")
    inner = query.columns().subquery("loadkin_source")
    with connection.execute(sa.select(everything).select_from(inner).where(sa.false())) as empty:
        names = list(empty.keys())
    name = next(
        (name for name in (source.cursor, *names) if name in names and name.lower() == source.cursor.lower()), ""
    )
    if not name:
        raise ExchangeError(
            f'its query has no column "{source.cursor}" for the cursor.\n{suggest(source.cursor, names)}'
        )
    cursor: Any = sa.column(name)
    others: list[Any] = [sa.column(other) for other in names if other != name][:_TIE_BREAKERS]
    statement = sa.select(everything).select_from(inner)
    if stored is None:  # Rows with no cursor come first, so that they cannot overwrite a correction.
        return statement.order_by(sa.case((cursor.is_(None), 0), else_=1), cursor, *others), name, None
    if stored.previous is not None:
        earlier = Position(value=stored.previous, kind=stored.kind, rows=0, checksum=0)
        between = sa.select(sa.func.max(cursor)).select_from(inner).where(cursor > _bound(earlier))
        passed_over = connection.execute(between.where(cursor < _bound(stored))).scalar()
        # A driver may round a value, so that the database takes one of the two ends to lie between them.
        if passed_over is not None and _text_of(passed_over) not in (stored.previous, stored.value):
            stored = earlier
    statement = statement.where(cursor >= _bound(stored))
    if stored.rows > MAX_COMPARED_ROWS:
        tied = query.columns().subquery("loadkin_tied")
        count = sa.select(sa.func.count()).select_from(tied).where(cursor == _bound(stored)).scalar_subquery()
        statement = statement.where(sa.or_(cursor > _bound(stored), count != stored.rows))
    return statement.order_by(cursor, *others), name, stored


def _bound(position: Position) -> sa.BindParameter:
    """It is handed to the driver as the driver gave it, so SQLite compares text with the same text."""
    return sa.literal(position.parsed, sa.types.NullType())


def _advanced(
    position: Position | None, stored: Position | None, columns: Sequence[tuple], place: int
) -> Position | None:
    """Returns the position after a further batch of rows, which are in the order of the cursor."""
    values = columns[place]
    if (last := values[-1]) is None:
        return position
    if (kind := type(last).__name__) not in PARSERS:
        raise ExchangeError(f"its cursor holds values of type {kind}.\nChoose a column of times, numbers or text.")
    first, text = values.index(last), _text_of(last)
    count, checksum = len(values) - first, 0
    if position and position.value == text:
        count, checksum = count + position.rows, position.checksum
    previous = None
    if first and type(values[first - 1]) is type(last):
        previous = _text_of(values[first - 1])
    elif (start := position or stored) and start.kind == kind:
        previous = start.previous if start.value == text else start.value
    if count > MAX_COMPARED_ROWS:
        return Position(value=text, kind=kind, rows=count, checksum=0, previous=previous)
    lines = np.array([repr(row) for row in zip(*(column[first:] for column in columns), strict=True)], object)
    checksum += int(pd.util.hash_array(lines, categorize=False).sum())
    return Position(value=text, kind=kind, rows=count, checksum=checksum % 2**63, previous=previous)


def _array(values: tuple) -> pa.Array:
    """Numbers and times keep their types. Anything else becomes text, as it would in a file."""
    sample = next((value for value in values if value is not None), None)
    try:
        if isinstance(sample, Decimal):
            exact = all(value is None or value == value.to_integral_value() for value in values)
            # A whole number may be an id, with more digits than a float has.
            return pa.array([None if value is None else int(value) if exact else float(value) for value in values])
        if isinstance(sample, datetime) and sample.tzinfo:
            return pa.array(values, pa.timestamp("us", "UTC"))
        if sample is None or (isinstance(sample, int | float | str | date) and not isinstance(sample, bool)):
            return pa.array(values)
    except (pa.ArrowException, ArithmeticError, AttributeError, TypeError):
        pass  # SQLite lets one column hold values of several types.
    return pa.array([None if value is None else str(value) for value in values], pa.string())


def _joined(batches: list[pa.Table]) -> pa.Table:
    columns = []
    for place in range(batches[0].num_columns):
        pieces = [batch.column(place).combine_chunks() for batch in batches]
        kinds = {piece.type for piece in pieces} - {pa.null()}
        kind = kinds.pop() if len(kinds) == 1 else pa.float64() if kinds == {pa.int64(), pa.float64()} else pa.string()
        columns.append(pa.chunked_array([piece.cast(kind, safe=False) for piece in pieces]))
    return pa.table(columns, names=batches[0].column_names)
