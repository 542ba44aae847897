"""The issue time of a weather forecast or a covariate whose rows have none, from the settings or a file's name."""

from dataclasses import replace
from pathlib import PurePosixPath

import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.source import TIME_IN_NAME, Contents, Source
from loadkin.ingest.tables.heading import read_heading


def with_stated_issue_time(contents: Contents, source: Source) -> Contents:
    weather, covariates, stated = contents.weather, contents.covariates, source.options.issued_at
    if all(rows is None or rows.issued_at.notna().all() for rows in (weather, covariates)):
        return contents
    name = PurePosixPath(source.member or source.path).name
    if stated is None:
        if weather is not None and read_heading(name).says("forecast") and weather.issued_at.isna().all():
            source.assume("Its name says forecast, but its past rows are stored as observations. Set issued_at.")
        return contents
    time = _time_in(name) if stated == "name" else pd.Timestamp(stated)
    if time.tz is None:
        time = time.tz_localize(source.options.timezone or "UTC", ambiguous=False, nonexistent="shift_forward")
    time = time.tz_convert("UTC")
    if weather is not None:
        source.assume(f"Its weather is a forecast issued at {time:%Y-%m-%d %H:%M} UTC.")
        weather = weather.assign(issued_at=weather.issued_at.fillna(time))
    if covariates is not None:
        source.assume(f"Its covariates were issued at {time:%Y-%m-%d %H:%M} UTC.")
        covariates = covariates.assign(issued_at=covariates.issued_at.fillna(time))
    return replace(contents, weather=weather, covariates=covariates)


def _time_in(name: str) -> pd.Timestamp:
    """A date alone stands for the end of its day, so that no backtest sees a forecast before it was made."""
    match = TIME_IN_NAME.search(name)
    if match is not None:
        year, month, day, hour, minute, utc = match.groups()
        clock = f"{hour}:{minute or '00'}" if hour else "23:59"
        if pd.notna(time := pd.to_datetime(f"{year}-{month}-{day}T{clock}{'Z' * bool(utc)}", errors="coerce")):
            return time
    raise RefusedFileError(
        f'issued_at = "name" is set, but "{name}" holds no time of issue.\n'
        "Name the file as in forecast_2025-03-04T06.csv, or set issued_at to the time itself."
    )
