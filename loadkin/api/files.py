"""`loadkin.read`."""

import logging
import os
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from loadkin.api.arguments import in_own_words, validated
from loadkin.api.calendars import plain_calendar
from loadkin.api.plain import plain_readings, plain_register, plain_weather
from loadkin.errors import ArgumentError, RefusedFileError
from loadkin.ingest.limits import check_file_size
from loadkin.ingest.reader import read_file
from loadkin.ingest.source import Choices, Contents, OpenQuestionError, Source
from loadkin.schemas.bills import BILLS
from loadkin.settings.ingest import FileSettings
from loadkin.settings.section import suggest

log = logging.getLogger(__name__)

_NEED_AN_INBOX = ("pattern", "withdrawn")
_KEYWORDS = [name for name in FileSettings.model_fields if name not in _NEED_AN_INBOX]


class _File(Source):
    def question(
        self, ambiguity: str, otherwise: tuple[str, Choices] | None = None, /, **choices: tuple[object, ...]
    ) -> OpenQuestionError:
        other = f"\n{otherwise[0]}, pass {_as_keywords(otherwise[1])} instead." if otherwise else ""
        return OpenQuestionError(f"{ambiguity}\nSettle it by passing {_as_keywords(choices)} to loadkin.read.{other}")


def read(
    path: str | os.PathLike[str],
    *,
    timezone: str | None = None,
    kind: Literal["meter", "weather", "register", "calendar", "bills"] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Reads a file of readings, bills or weather, a register or a calendar, in any format that a lake's inbox takes.

    >>> readings = loadkin.read("usage.csv", timezone="America/Los_Angeles")

    Args:
        path: The file, as your utility or weather service gave it to you.
        timezone: The clock of stamps that have no offset. `forecast` takes it for the meters' clock too.
        kind: Which part to take of a file that holds several. By default its load, else its weather.
        **options: What the file cannot settle itself, such as `date_order="dmy"`, `unit="kW"` or `stamp="end"`.
            They are the keys of `[[files]]` in loadkin.toml.

    Returns:
        For load, a row an interval: `meter_id, carrier, timestamp, interval_minutes, kwh`. `timestamp` is the start
        of the interval in UTC, and `kwh` is import less export. Weather has `site_id, timestamp, air_temperature_c`
        and what else the file holds; a register has a row a meter. A calendar has `start, end, event` and its further
        columns; its ends are included, so a whole day ends at 23:59:59. `.attrs["assumptions"]` lists what was assumed.
        Bills and daily readings have `meter_id, carrier, start, end, kwh, estimated`, to be passed on as `bills=`.

    Raises:
        LoadkinError: The file cannot be read, or could be read in two ways. The message names the keyword to pass.
    """
    for name in options:
        if name not in _KEYWORDS:
            raise ArgumentError(f'loadkin.read has no keyword "{name}". {suggest(name, _KEYWORDS)}')
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path: give the path of a file, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    given = {name: value for name, value in {"timezone": timezone, **options}.items() if value is not None}
    source = _File(file.name, validated(FileSettings, given))
    contents = _contents_of(file, source)
    kind = _chosen_kind(contents, kind, file)
    if kind == "meter":
        frame, stated = plain_readings(contents.readings, source), source.options.simulated
    elif kind == "weather":
        frame, stated = plain_weather(contents.weather, contents.places), source.options.typical_year
    elif kind == "calendar":
        frame, stated = plain_calendar(contents.calendar), False
    elif kind == "bills":
        frame, stated = BILLS.conform(contents.bills).to_pandas(), False
    else:
        frame, stated = plain_register(contents.register), False
    frame.attrs = {
        "assumptions": [in_own_words(sentence) for sentence in source.findings.assumptions],
        "timezone": timezone,
        "artificial": contents.artificial if stated is None else stated,
        "meter_sites": contents.meter_sites if kind == "weather" else {},
    }
    return frame


def _as_keywords(choices: Choices) -> str:
    return " and ".join(
        f"{key}={first!r}" + (f" (or {', '.join(map(repr, others))})" if others else "")
        for key, (first, *others) in choices.items()
    )


def _contents_of(file: Path, source: Source) -> Contents:
    try:
        check_file_size(file.stat().st_size)
        return read_file(file.read_bytes(), source)
    except OSError as error:
        raise RefusedFileError(f"{file}: it cannot be opened ({error.strerror}).\nGive the path of one file.") from None
    except RefusedFileError as error:
        raise RefusedFileError(f"{file}: {in_own_words(str(error))}".strip()) from error.__cause__


def _chosen_kind(contents: Contents, kind: Any, file: Path) -> Any:
    held = contents.kinds
    if kind is None and "meter" in held and "weather" in held:
        log.warning('%s holds weather too. Read that with kind="weather", and pass it on as weather=.', file)
    if kind is not None and kind not in held:
        raise ArgumentError(f"kind: {file} holds nothing of the kind {kind!r}. Use {' or '.join(map(repr, held))}.")
    return kind or held[0]
