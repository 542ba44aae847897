"""From frames with the plain columns to rows of `meter_readings` and `weather_readings`.

A frame's columns have names and types, so nothing is sniffed. Its stamps are put on the clock by the same code as a
file's, so clock changes and the lengths of intervals mean just what they mean in a lake.
"""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from loadkin.errors import ArgumentError, RefusedFileError
from loadkin.ingest.containers.sheet import Cells
from loadkin.ingest.source import Choices, OpenQuestionError, Source
from loadkin.ingest.tables.cumulative import climbing
from loadkin.ingest.tables.dates import NEVER, NONE
from loadkin.ingest.tables.heading import read_heading
from loadkin.ingest.tables.intervals import Spacing
from loadkin.ingest.tables.numbers import read_numbers
from loadkin.ingest.tables.placing import Placer, Rows
from loadkin.ingest.tables.table import Convention, RawColumn, RawTable
from loadkin.ingest.tables.timeline import Timeline, find_timeline
from loadkin.ingest.zones import Zones
from loadkin.quality.weather import PLAUSIBLE
from loadkin.schemas.source import WEATHER_VARIABLES
from loadkin.text import some_names
from loadkin.text_columns import categorical

log = logging.getLogger(__name__)

_PLAIN = Convention("plain", stamp="start", cumulative=False)
_CHANNEL = {"meter_id": None, "carrier": "electricity", "direction": "import"}  # With what a blank stands for.
_DIRECTIONS = {"import": "import", "net": "import", "supplied": "import", "export": "export", "generation": "export"}
_NO_LOAD_CODES = (-999, -999.9, -9999, -99999, -999999)
_NO_WEATHER_CODES = (-99, -99.9, -999, -999.9, -9900, -9999, 999.9, 9999, 9999.9)
_TOTAL_ID = re.compile(r"(grand |sub)?(total|totale|totaal|sum|summe|gesamt|all)", re.IGNORECASE)
_MOST_IMPLAUSIBLE = 0.1  # A few temperatures out of range are faults. More are in another unit.
_LONGEST_WEATHER_STEP = 6 * 3600
_AS_ASKED = "Stamps have no offset, and are read in"  # The caller has named that zone.
_REMEDIES = {
    "timezone": 'Pass timezone=, such as "Europe/London", or give the stamps a zone.',
    "interval_minutes": "Add a column interval_minutes.",
    "date_order": "Convert the dates with pandas.to_datetime(dayfirst=...).",
    "decimal": "Convert the column to numbers.",
    "year": "Give each date its year.",
    "event_column": "Rename that column to event.",
}


class FrameSource(Source):
    """An argument of the API. What a file would settle in loadkin.toml, a frame settles by its columns."""

    def question(
        self, ambiguity: str, otherwise: tuple[str, Choices] | None = None, /, **choices: tuple[object, ...]
    ) -> OpenQuestionError:
        remedy = next((_REMEDIES[key] for key in choices if key in _REMEDIES), "Mend the frame.")
        return OpenQuestionError(f"{ambiguity.splitlines()[0]}\n{remedy}")


@contextmanager
def reported(source: Source) -> Iterator[Source]:
    """Raises a fault, and logs each assumption, under the name of the argument."""
    try:
        yield source
    except RefusedFileError as error:
        raise ArgumentError(f"{source.path}: {error}") from None
    for sentence in source.findings.assumptions:
        log.log(logging.INFO if sentence.startswith(_AS_ASKED) else logging.WARNING, "%s: %s", source.path, sentence)


def reading_rows(frame: pd.DataFrame, zones: Zones) -> pd.DataFrame:
    """Builds the rows of readings from the columns that `long_readings` gives."""
    with reported(FrameSource("readings", zones=zones)) as source:
        codes, channels = _channels(frame, source)
        kwh = _without_marks(numbers(frame.kwh, source), codes, source)
        known = channels.notna().all(axis="columns").to_numpy() & ~_totals(channels, codes, kwh, source)
        valued = known[codes] & np.isfinite(kwh)
        if not valued.any():
            raise RefusedFileError("its column kwh has no value for any meter.\nFill it in.")
        table, timeline = _timeline(frame.timestamp, valued, source)
        if "interval_minutes" in frame and (minutes := np.nan_to_num(numbers(frame.interval_minutes, source))).any():
            timeline = replace(timeline, length=np.rint(60 * minutes).astype(np.int64))
        chosen = np.flatnonzero(timeline.dated & known[codes])
        codes, kwh, valued = codes[chosen], kwh[chosen], valued[chosen]
        rows = Rows(chosen, codes, channels.meter_id.fillna("").tolist(), valued, valued & (kwh != 0))
        starts, lengths = Placer(timeline, table, source).intervals(rows)
        kept = valued & (starts > NEVER)
        if not kept.any():
            raise RefusedFileError("none of its readings has a time.\nCheck the column timestamp.")
        codes, starts, kwh = codes[kept], starts[kept], kwh[kept]
        _note_repeats_and_totals(channels, codes, starts, kwh, source)
        unsigned = (channels.direction.to_numpy() == "export") & (np.bincount(codes, kwh > 0, len(channels)) == 0)
        if (kwh[unsigned[codes]] < 0).any():
            source.assume("Export is written with a minus sign, which is dropped.")
            kwh = np.where(unsigned[codes], np.abs(kwh), kwh)
    names = {name: categorical(channels[name], codes) for name in _CHANNEL}
    known_at = _known_at(frame, chosen[kept])
    return pd.DataFrame(
        {**names, "interval_start": _times(starts), "interval_minutes": lengths[kept] / 60, "kwh": kwh, **known_at}
    )


def weather_rows(frame: pd.DataFrame, zones: Zones) -> tuple[pd.DataFrame, dict[str, tuple[float, float]]]:
    """Builds the rows of weather from the columns that `long_weather` gives.

    Also gives the place of each site that has one.
    """
    with reported(FrameSource("weather", zones=zones)) as source:
        values = {name: numbers(frame[name], source) for name in WEATHER_VARIABLES if name in frame}
        values = {name: np.where(np.isin(column, _NO_WEATHER_CODES), np.nan, column) for name, column in values.items()}
        codes, sites = frame.site_id.str.strip().array.factorize()
        valued = np.logical_or.reduce([np.isfinite(column) for column in values.values()]) & (codes >= 0)
        _check_temperatures(values["air_temperature_c"])
        times = instants(frame.timestamp, valued, codes, list(sites), source)
        kept, issued = times > NEVER, np.full(len(frame), NONE)
        if "issued_at" in frame and (forecast := valued & is_given(frame.issued_at)).any():
            # Issue times repeat by nature, so each is placed once for each site.
            pairs = pd.DataFrame({"site": codes, "time": frame.issued_at.reset_index(drop=True)})[forecast]
            distinct = pairs.drop_duplicates()
            placed = instants(
                distinct.time, np.ones(len(distinct), bool), distinct.site.to_numpy(), list(sites), source
            )
            issued[forecast] = placed[pairs.groupby(["site", "time"], sort=False, observed=True).ngroup().to_numpy()]
            kept &= ~forecast | (issued > NEVER)
        steps = Spacing.of(codes[kept], times[kept]).steps
        if "issued_at" not in frame and (steps > 0).sum() > 2 and np.median(steps[steps > 0]) > _LONGEST_WEATHER_STEP:
            raise RefusedFileError("its rows are more than six hours apart.\nGive hourly weather.")
        keys = np.array([codes, times, issued])[:, kept]
        if repeats := (~np.diff(keys[:, np.lexsort(keys)]).any(axis=0)).sum():
            source.assume(f"{repeats:,} row(s) repeat a time, and the last is kept.")
        places = {}
        if {"latitude", "longitude"} <= set(frame):
            degrees = pd.DataFrame({name: numbers(frame[name], source) for name in ("latitude", "longitude")})[kept]
            places = {
                sites[code]: (north, east)
                for code, north, east in degrees.groupby(codes[kept]).last().dropna().itertuples()
            }
    columns = {"site_id": sites.take(codes[kept]), "timestamp": _times(times[kept]), "issued_at": _times(issued[kept])}
    variables = {name: values[name][kept] if name in values else np.nan for name in WEATHER_VARIABLES}
    return pd.DataFrame(columns | variables), places


def _channels(frame: pd.DataFrame, source: Source) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's place among the distinct meters, carriers and directions, in which null marks what is left out."""
    meanings: dict[str, Callable[[str], str | None]] = {
        "meter_id": str,
        "carrier": lambda text: read_heading(text).carrier,
        "direction": lambda text: _DIRECTIONS.get(read_heading(text).direction or ""),
    }
    codes, count = np.zeros(len(frame), np.int64), 1
    channels: dict[str, np.ndarray] = {}
    for name, blank in _CHANNEL.items():
        if name not in frame:
            channels[name] = np.full(count, blank, object)
            continue
        places, distinct = pd.factorize(frame[name], use_na_sentinel=False)
        texts = ["" if pd.isna(value) else str(value).strip() for value in distinct]
        meant = [(meanings[name](text) or None) if text else blank for text in texts]
        if unknown := [f'"{text}"' for text, value in zip(texts, meant, strict=True) if value is None]:
            source.assume(f"Left out the rows whose {name} is {some_names(unknown)}, which Loadkin does not know.")
        merged, values = pd.factorize(np.array(meant, object), use_na_sentinel=False)
        codes, pairs = pd.factorize(codes * len(values) + merged[places])
        channels = {earlier: column[pairs // len(values)] for earlier, column in channels.items()}
        channels[name], count = values[pairs % len(values)], len(pairs)
    return codes, pd.DataFrame(channels)


def _without_marks(kwh: np.ndarray, codes: np.ndarray, source: Source) -> np.ndarray:
    """A value such as -999 marks a missing reading, in a meter that has no other negative value."""
    negative = np.flatnonzero(kwh < 0)
    is_mark = np.isin(kwh[negative], _NO_LOAD_CODES)
    marks = negative[is_mark & ~np.isin(codes[negative], codes[negative[~is_mark]])]
    if len(marks):
        source.assume(f"A value of {kwh[marks[0]]:g} is taken to mean that there is none.")
        kwh = kwh.copy()
        kwh[marks] = np.nan
    return kwh


def _totals(channels: pd.DataFrame, codes: np.ndarray, kwh: np.ndarray, source: Source) -> np.ndarray:
    """Marks the channels that are called a total, and are the total of the others."""
    named = np.array([bool(_TOTAL_ID.fullmatch(str(name))) for name in channels.meter_id.tolist()])
    if not named.any() or named.all():
        return np.zeros(len(channels), bool)
    sums = np.bincount(codes, np.nan_to_num(kwh), len(channels))
    if not (sums.any() and np.isclose(2 * sums[named].sum(), sums.sum(), rtol=0.01)):
        return np.zeros(len(channels), bool)
    source.assume(f"Left out the rows of {some_names(channels.meter_id[named])}, the total of the others.")
    return named


def _note_repeats_and_totals(
    channels: pd.DataFrame, codes: np.ndarray, starts: np.ndarray, kwh: np.ndarray, source: Source
) -> None:
    spacing = Spacing.of(codes, starts)
    if (repeated := (spacing.steps[:-1] == 0) & (np.diff(spacing.channel) == 0)).any():
        clashes = (repeated & (np.diff(kwh[spacing.order]) != 0)).sum()
        differing = f", {clashes:,} of them with another value; the last is kept" if clashes else " and count once"
        source.assume(f"{repeated.sum():,} row(s) repeat an interval{differing}.")
    if rising := [code for code, verdict in climbing(codes, starts, kwh).items() if verdict == "sure"]:
        names = some_names(channels.meter_id[rising])
        source.assume(f"The values of {names} only climb. If they are running totals, pass their differences.")


def _check_temperatures(celsius: np.ndarray) -> None:
    least, most = PLAUSIBLE["air_temperature_c"]
    implausible = celsius[(celsius < least) | (celsius > most)]
    if not np.isfinite(celsius).any():
        raise RefusedFileError("its column air_temperature_c has no values.\nFill it in, or leave the weather out.")
    if len(implausible) > _MOST_IMPLAUSIBLE * np.isfinite(celsius).sum():
        raise RefusedFileError(f"air_temperature_c has values such as {implausible[0]:g}.\nConvert them to °C.")


def _known_at(frame: pd.DataFrame, rows: np.ndarray) -> dict[str, pd.DatetimeIndex]:
    """`read` marks energy that was spread over a gap in a running total, which no forecast in that gap may see."""
    if "known_at" not in frame or frame.known_at.isna().all():
        return {}
    if not all(isinstance(frame[name].dtype, pd.DatetimeTZDtype) for name in ("timestamp", "known_at")):
        raise ArgumentError("readings: with a column known_at, both it and the stamps must be times with a zone.")
    return {"known_at": _times(_seconds(frame.known_at)[rows])}


def instants(
    stamps: pd.Series, wanted: np.ndarray, codes: np.ndarray, owners: list[str], source: Source, of_sites: bool = True
) -> np.ndarray:
    """The wanted stamps as UTC seconds, by the clock of each one's site or meter."""
    table, timeline = _timeline(stamps, wanted, source, dates_suffice=True)
    chosen, times = wanted & timeline.dated, np.full(len(stamps), NONE)
    rows = Rows(chosen, codes[chosen], owners, chosen[chosen], chosen[chosen])
    times[chosen] = Placer(timeline, table, source, of_sites).instants(rows)
    return times


def _timeline(
    stamps: pd.Series, valued: np.ndarray, source: Source, dates_suffice: bool = False
) -> tuple[RawTable, Timeline]:
    """Only text has to be parsed. A value that has no stamp is reported, and many of them are an error."""
    if is_datetime64_any_dtype(stamps):
        table = RawTable([RawColumn("timestamp", Cells(pa.array(stamps)), 0)], convention=_PLAIN)
        offset = None if stamps.dt.tz is None else np.zeros(len(stamps), np.int32)
        timeline = Timeline(table.columns[0], frozenset(), _seconds(stamps), offset)
    else:
        table = _text_table(stamps.rename("timestamp"))
        timeline = find_timeline(table, source, dates_suffice=dates_suffice)
    undated, dated = np.flatnonzero(valued & ~timeline.dated), int((valued & timeline.dated).sum())
    table.leave_out(undated, dated, table.columns[0], "is not a time", source)
    return table, timeline


def numbers(column: pd.Series, source: Source) -> np.ndarray:
    if not is_numeric_dtype(column):
        table = _text_table(column)
        return read_numbers(table.columns[0], table, source)
    values = column.to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _text_table(column: pd.Series) -> RawTable:
    cells = Cells(pa.array(column.astype("string"), pa.string(), from_pandas=True))
    return RawTable([RawColumn(str(column.name), cells, 0)], convention=_PLAIN)


def is_given(column: pd.Series) -> np.ndarray:
    if is_datetime64_any_dtype(column):
        return np.asarray(column.notna())
    return np.asarray(column.astype("string").str.contains(r"\d", na=False), bool)


def _seconds(times: pd.Series) -> np.ndarray:
    """Since 1970: in UTC if they have a zone, and else as written."""
    naive = times if times.dt.tz is None else times.dt.tz_convert(None)
    seconds = naive.to_numpy("datetime64[s]", na_value=np.datetime64("NaT"))
    return np.where(np.isnat(seconds), NONE, seconds.view(np.int64))


def _times(seconds: np.ndarray) -> pd.DatetimeIndex:
    microseconds = np.where(seconds > NEVER, seconds * 1_000_000, np.iinfo(np.int64).min)
    return pd.DatetimeIndex(microseconds, dtype="datetime64[us, UTC]")
