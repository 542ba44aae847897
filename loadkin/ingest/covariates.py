"""Makes rows of `covariates` from the columns of a file or a frame."""

import json
from collections.abc import Mapping

import numpy as np
import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.source import Source
from loadkin.ingest.tables.dates import NEVER
from loadkin.ingest.tables.series import as_times
from loadkin.schemas.covariates import COVARIATE_KEY, COVARIATES

_NO_VALUE_CODES = (-999, -999.9, -9999, -99999, -999999)
_EVERYONE = ("", "all", "*")
_MAX_CLASHING_SHARE = 0.2


def scopes_of(columns: pd.DataFrame, fixed: Mapping[str, list[str]]) -> tuple[np.ndarray, list[dict[str, list[str]]]]:
    """From the columns of text that say whom each row concerns, returns each row's place among the distinct scopes."""
    if columns.columns.empty:
        return np.zeros(len(columns), np.int64), [dict(fixed)]
    codes = columns.groupby(list(columns), sort=False, observed=True).ngroup().to_numpy()
    scopes = [
        {**fixed, **{name: [text] for name, text in row.items() if text.lower() not in _EVERYONE}}
        for row in columns.drop_duplicates().to_dict("records")
    ]
    return codes, scopes


def zone_owners(scopes: list[dict[str, list[str]]], source: Source) -> tuple[list[str], bool]:
    """Returns the meter or site on whose clock each scope's stamps are, and whether those are sites."""
    zones = source.zones
    if any("site_id" in scope for scope in scopes) and not any("meter_id" in scope for scope in scopes):
        return [scope.get("site_id", ["all sites"])[0] for scope in scopes], True
    shares_a_clock = not (zones.default or source.options.timezone) and len(set(zones.meters.values())) == 1
    anyone = min(zones.meters) if shares_a_clock else "all meters"
    return [scope.get("meter_id", [anyone])[0] for scope in scopes], False


def covariate_rows(
    values: Mapping[str, np.ndarray],
    scope_codes: np.ndarray,
    scopes: list[dict[str, list[str]]],
    times: tuple[np.ndarray, np.ndarray, np.ndarray],
    source: Source,
) -> pd.DataFrame:
    """`times` are each row's start, length and issue time, in seconds. A length that is not stated is 0.

    An empty cell is kept, since it shows that the value before it does not hold any longer.
    """
    starts, lengths, issued = times
    texts = np.array([json.dumps(scope, sort_keys=True, ensure_ascii=False) for scope in scopes], object)
    pieces = []
    for name, numbers in values.items():
        if (marks := np.isin(numbers, _NO_VALUE_CODES)).any():
            source.assume(f'A value of {numbers[marks][0]:g} in "{name}" is taken to mean that there is none.')
            numbers = np.where(marks, np.nan, numbers)
        has_values = np.bincount(scope_codes, ~np.isnan(numbers) & (starts > NEVER), len(scopes)) > 0
        kept = (starts > NEVER) & has_values[scope_codes]
        columns = {
            "name": name,
            "applies_to": texts[scope_codes[kept]],
            "interval_start": as_times(starts[kept]),
            "interval_minutes": np.where(lengths > 0, lengths / 60, np.nan)[kept],
            "issued_at": as_times(issued[kept]),
            "value": numbers[kept],
        }
        if kept.any():
            pieces.append(_without_repeats(pd.DataFrame(columns), name, source))
        else:
            source.assume(f'The covariate "{name}" has no values.')
    return pd.concat(pieces, ignore_index=True) if pieces else COVARIATES.empty_frame()


def _without_repeats(rows: pd.DataFrame, name: str, source: Source) -> pd.DataFrame:
    valued = rows.dropna(subset="value").drop_duplicates([*COVARIATE_KEY, "value"])
    clashes = valued.duplicated(COVARIATE_KEY).sum()
    if clashes > max(_MAX_CLASHING_SHARE * len(valued), 1):
        raise RefusedFileError(
            f'the covariate "{name}" has several values for the same times.\n'
            "Add a column that says whom each concerns, such as meter_id, or when it became known, issued_at."
        )
    if clashes:
        source.assume(f'{clashes:,} row(s) give "{name}" another value for the same time, and the last is kept.')
    empty_first = rows.iloc[np.argsort(rows.value.notna().to_numpy(), kind="stable")]
    return empty_first.drop_duplicates(COVARIATE_KEY, keep="last").sort_index()
