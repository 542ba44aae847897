"""The columns of a table that the settings name as covariates, alone or beside load or weather."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import Sheet
from loadkin.ingest.covariates import covariate_rows, scopes_of, zone_owners
from loadkin.ingest.limits import MAX_INTERVAL_SECONDS
from loadkin.ingest.source import AS_COVARIATE, Contents, Findings, Source, listed
from loadkin.ingest.tables.dates import DAY, NONE
from loadkin.ingest.tables.heading import plain_words, read_heading
from loadkin.ingest.tables.intervals import stated_lengths
from loadkin.ingest.tables.numbers import MISSING, holds_numbers, read_numbers
from loadkin.ingest.tables.placing import Placer, Rows
from loadkin.ingest.tables.preamble import bare_id
from loadkin.ingest.tables.roles import numeric_columns
from loadkin.ingest.tables.rows import check_stamps
from loadkin.ingest.tables.table import RawColumn, RawTable
from loadkin.ingest.tables.timeline import Timeline, find_timeline
from loadkin.ingest.tables.weather_beside_load import says_load
from loadkin.ingest.tables.weather_columns import find_weather_columns
from loadkin.ingest.tables.weather_table import ISSUE_HEADING, UNREADABLE, issue_times_of, site_column

_SURE_METER_RANKS = (0, 1, 2)
_HEADER_ROWS = 30


def has_covariate_header(sheet: Sheet, source: Source) -> bool:
    """Whether a row near the top names a covariate and a time, so that the sheet is no register."""
    names = set(map(plain_words, source.covariates))
    return bool(names) and any(
        not names.isdisjoint(map(plain_words, row)) and any(read_heading(cell).says("time") for cell in row)
        for row in sheet.top[:_HEADER_ROWS]
    )


def with_covariates(table: RawTable, source: Source, read_rest: Callable[[RawTable], list[Contents]]) -> list[Contents]:
    """Reads the covariates, and the other columns with `read_rest`. A faulty covariate never holds up the rest."""
    names = {plain_words(name): name for name in source.covariates}
    columns = {names[key]: column for column in table.columns if (key := plain_words(column.title)) in names}
    if not columns:
        return read_rest(table)
    rest = table.with_columns(column for column in table.columns if column not in columns.values())
    if not rest.columns:
        raise RefusedFileError("its covariates have no stamps.\nAdd a column timestamp.")
    if not _holds_load_or_weather(rest, source):
        return [Contents(table.convention.name, covariates=_read_alone(rest, columns, source))]
    parts = read_rest(rest)
    trial = replace(source, findings=Findings(zoned_ids=source.findings.zoned_ids))
    try:
        rows = _read_beside(rest, columns, parts[0], source.findings.settings.get("stamp"), trial)
    except RefusedFileError as error:
        source.assume(f"Its covariates are left out: {' '.join(str(error).splitlines()[:2])}")
        return parts
    source.findings.take_in(trial.findings, single=False)
    return [replace(parts[0], covariates=rows), *parts[1:]]


def _holds_load_or_weather(table: RawTable, source: Source) -> bool:
    numeric = numeric_columns([column for column in table.columns if not column.heading.says("time")])
    if source.options.value_columns or (numeric and (source.options.unit or table.convention.unit)):
        return True
    return any(says_load(column.heading) for column in numeric) or bool(numeric and find_weather_columns(table, source))


def _read_alone(table: RawTable, columns: dict[str, RawColumn], source: Source) -> pd.DataFrame:
    timeline = _timeline(table, source)
    free = [c for c in table.columns if c not in timeline.columns and not c.heading.matches(ISSUE_HEADING) and c.title]
    ids = [c for c in free if c.heading.meter_rank in _SURE_METER_RANKS or c.label == source.options.meter_column]
    named = {ids[0]: "meter_id"} if ids else {}
    if site := site_column(table):
        named[site] = "site_id"
    numeric = [column for column in numeric_columns(free) if column not in named]
    named |= {c: c.title for c in free if c not in named and c not in numeric and c.cells.sample}
    keys = [*named, *filter(None, [table.find(ISSUE_HEADING)])]
    for column in list(numeric):  # A column such as "feeder" holds numbers, and yet tells the rows of one time apart.
        is_whole = all(re.fullmatch(r"\d+", text) for text in column.cells.sample)
        if is_whole and _distinct_rows(timeline, [*keys, column]) > 1.5 * _distinct_rows(timeline, keys):
            named[column] = column.title
            keys.append(column)
            numeric.remove(column)
    if numeric:
        source.assume(f"Not used: {listed([column.label for column in numeric])}. {AS_COVARIATE}")
    for column, name in named.items():
        source.explain(column, f"whom the covariates concern, by {name}")
    fixed = {
        key: [given]
        for key in ("meter_id", "site_id")
        if (given := getattr(source.options, key)) and key not in named.values()
    }
    return _read(table, timeline, columns, named, fixed, source)


def _read_beside(
    table: RawTable, columns: dict[str, RawColumn], contents: Contents, inferred_side: object, source: Source
) -> pd.DataFrame:
    """A value concerns the meter or site of its row. Where no column names those, it concerns all in the table."""
    key, rows = ("site_id", contents.weather) if contents.readings is None else ("meter_id", contents.readings)
    assert rows is not None
    timeline, ids = _timeline(table, source), set(rows[key].unique())
    if key == "meter_id" and inferred_side == "end":
        timeline = replace(timeline, side="end")
    candidates = [
        column
        for column in table.columns
        if column.heading.meter_rank is not None
        or column is site_column(table)
        or column.label == source.options.meter_column
    ]
    named = {c: key for c in candidates if ids <= set(map(bare_id, c.cells.distinct[1].to_pylist()))}
    named = dict(list(named.items())[:1])
    fixed = {} if named else {key: sorted(ids)}
    if (carrier := table.find("carrier")) and table.convention.name == "plain":
        named[carrier] = "carrier"
    return _read(table, timeline, columns, named, fixed, source)


def _timeline(table: RawTable, source: Source) -> Timeline:
    others = (column for column in table.columns if not column.heading.matches(ISSUE_HEADING))
    return find_timeline(table.with_columns(others), source, dates_suffice=True)


def _read(
    table: RawTable,
    timeline: Timeline,
    columns: dict[str, RawColumn],
    scope_columns: dict[RawColumn, str],
    fixed_scope: dict[str, list[str]],
    source: Source,
) -> pd.DataFrame:
    for name, column in columns.items():
        if not holds_numbers(column.cells):
            raise RefusedFileError(
                f'the covariate "{name}" holds no numbers.\nWrite its values as numbers, such as 0 and 1.'
            )
        source.explain(column, "covariate")
    dated = timeline.dated
    values = {name: read_numbers(column, table, source, dated) for name, column in columns.items()}
    check_stamps(table, timeline, np.logical_or.reduce([~np.isnan(each) for each in values.values()]), source)
    texts = pd.DataFrame({name: _texts(column) for column, name in scope_columns.items()}, pd.RangeIndex(len(table)))
    codes, scopes = scopes_of(texts[dated], fixed_scope)
    owners, of_sites = zone_owners(scopes, source)
    issued, versions = np.full(len(codes), NONE), np.zeros(len(codes), np.int64)
    everything = np.ones(len(codes), bool)
    if (issues := table.find(ISSUE_HEADING)) and any(not re.match(MISSING, text) for text in issues.cells.sample):
        rows = Rows(dated, codes, owners, everything, everything)
        issued, versions = issue_times_of(issues, table, rows, source, of_sites), issues.cells.distinct[0][dated]
        source.explain(issues, "when each value became known")
    # Each issue is a channel of its own, so that an hour which it repeats is one where the clock goes back.
    channel, pairs = pd.factorize(versions.astype(np.int64) * len(scopes) + codes)
    rows = Rows(dated, channel, [owners[code] for code in pairs % len(scopes)], everything, everything)
    starts, lengths = _intervals(Placer(timeline, table, source, of_sites), rows)
    starts[issued == UNREADABLE] = NONE
    values = {name: each[dated] for name, each in values.items()}
    return covariate_rows(values, codes, scopes, (starts, lengths, issued), source)


def _intervals(placer: Placer, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Returns each row's start, and its length if the file states it or its stamps mark ends."""
    timeline, options = placer.timeline, placer.source.options
    if (options.stamp or timeline.side or placer.convention.stamp) == "end":
        return placer.intervals(rows)
    lengths = np.full(len(rows.channel), round(60 * (options.interval_minutes or 0)))
    if timeline.length is not None and (timeline.local[rows.chosen] % DAY).any():
        stated = timeline.length[rows.chosen]
        lengths = stated_lengths(stated) if 0 < np.median(stated) <= MAX_INTERVAL_SECONDS else stated.clip(min=0)
    return placer.instants(rows), lengths


def _texts(column: RawColumn) -> np.ndarray:
    codes, texts = column.cells.distinct
    return np.asarray(np.array([bare_id(text) for text in texts.to_pylist()], object)[codes])


def _distinct_rows(timeline: Timeline, columns: list[RawColumn]) -> int:
    codes = pd.DataFrame({column.place: column.cells.distinct[0] for column in columns} | {-1: timeline.local})
    return len(codes.drop_duplicates())
