"""From the covariates in a user's frames to rows of `covariates`."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_datetime64_any_dtype, is_numeric_dtype

from loadkin.api.frames import Frames, stamped_frame
from loadkin.api.typed import FrameSource, instants, is_given, numbers, reported
from loadkin.errors import ArgumentError
from loadkin.ingest.covariates import covariate_rows, scopes_of, zone_owners
from loadkin.ingest.tables.dates import NEVER, NONE
from loadkin.ingest.zones import Zones
from loadkin.schemas.covariates import COVARIATES

log = logging.getLogger(__name__)

_TIME_COLUMNS = ("timestamp", "issued_at", "interval_minutes")
_IDS = ("meter_id", "site_id")
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_SCOPE_BESIDE = {"readings": ("meter_id", "carrier"), "weather": ("site_id",)}


@dataclass(frozen=True)
class CovariateFrame:
    """The covariates of one argument."""

    argument: str
    frame: pd.DataFrame
    names: Sequence[str]
    scope_columns: Sequence[str]

    def rows(self, zones: Zones) -> pd.DataFrame:
        frame = self.frame
        with reported(FrameSource(self.argument, zones=zones)) as source:
            texts = {name: frame[name].convert_dtypes().astype("string").str.strip() for name in self.scope_columns}
            codes, scopes = scopes_of(pd.DataFrame(texts, frame.index).fillna(""), {})
            owners, of_sites = zone_owners(scopes, source)
            issued, dated = np.full(len(frame), NONE), np.zeros(len(frame), bool)
            if "issued_at" in frame and (dated := is_given(frame.issued_at)).any():
                # Issue times repeat by nature, so each is placed once for each scope.
                pairs = pd.DataFrame({"scope": codes, "time": frame.issued_at})[dated]
                distinct = pairs.drop_duplicates()
                wanted = np.ones(len(distinct), bool)
                placed = instants(distinct.time, wanted, distinct.scope.to_numpy(), owners, source, of_sites)
                issued[dated] = placed[pairs.groupby(["scope", "time"], sort=False, observed=True).ngroup().to_numpy()]
            # Each issue is a channel of its own, so that an hour which it repeats is one where the clock goes back.
            channel, versions = pd.factorize(pd.factorize(issued)[0] * len(scopes) + codes)
            owners = [owners[code] for code in versions % len(scopes)]
            starts = instants(frame.timestamp, frame.timestamp.notna().to_numpy(), channel, owners, source, of_sites)
            starts[dated & (issued <= NEVER)] = NONE
            minutes = numbers(frame.interval_minutes, source) if "interval_minutes" in frame else np.zeros(len(frame))
            values = {name: numbers(_as_numbers(frame[name]), source) for name in self.names}
            return covariate_rows(values, codes, scopes, (starts, 60 * np.nan_to_num(minutes), issued), source)


def split_covariates(
    frames: Frames, named: Sequence[str], register_columns: Collection[str], *, only_named: bool
) -> tuple[Frames, list[CovariateFrame]]:
    """Takes the `named` columns out of the readings and the weather, and adds the numeric ones of `covariates`.

    With `only_named`, a column of `covariates` must be named too, as a fitted model has its covariates already.
    """
    covariates, rest = [], {}
    for argument, scope_columns in _SCOPE_BESIDE.items():
        given = getattr(frames, argument)
        if isinstance(given, pd.DataFrame) and (names := [name for name in named if name in given.columns]):
            frame = stamped_frame(given, argument)
            covariates.append(CovariateFrame(argument, frame, names, [name for name in scope_columns if name in frame]))
            rest[argument] = given.drop(columns=names)
    if frames.covariates is not None:
        covariates.append(_own_frame(frames.covariates, named, register_columns, only_named))
    return replace(frames, **rest), covariates


def rows_of(frames: Sequence[CovariateFrame], zones: Zones) -> pd.DataFrame:
    pieces = [rows for frame in frames if len(rows := frame.rows(zones))]
    return pd.concat(pieces, ignore_index=True) if pieces else COVARIATES.empty_frame()


def _own_frame(given: Any, named: Sequence[str], register_columns: Collection[str], only_named: bool) -> CovariateFrame:
    if isinstance(given, pd.Series):
        given = given.to_frame("covariate" if given.name is None else given.name)
    if isinstance(given, str | list | tuple | Mapping):
        raise ArgumentError(
            f"covariates: this is a {type(given).__name__}, not a data frame.\nGive a frame with a timestamp and "
            "numeric columns. Name columns of the readings or the weather in "
            'settings={"forecast": {"covariates": [...]}}.'
        )
    frame = stamped_frame(given, "covariates")
    others = [name for name in frame if name not in _TIME_COLUMNS]
    names = [
        name
        for name in others
        if name in named or (name not in (*_IDS, *register_columns) and _holds_numbers(frame[name]))
    ]
    if not names:
        raise ArgumentError("covariates: it has no numeric column.\nGive each covariate a column of numbers.")
    for name in others:
        if is_datetime64_any_dtype(frame[name]):
            raise ArgumentError(
                f'covariates: the column "{name}" holds times.\n'
                "If it says when each value became known, call it issued_at. Otherwise drop it."
            )
    scope_columns = [name for name in others if name not in names]
    for name in names if only_named else ():
        if name not in named:
            log.warning('covariates: the column "%s" is ignored. Fit the model with it to use it.', name)
    return CovariateFrame("covariates", frame, [n for n in names if n in named or not only_named], scope_columns)


def _holds_numbers(column: pd.Series) -> bool:
    return bool(is_numeric_dtype(column)) or infer_dtype(column) in _NUMERIC


def _as_numbers(column: pd.Series) -> pd.Series:
    """Converts a column of Python objects, such as the decimals that a database gives. Text is left to be parsed."""
    return column.astype("Float64") if column.dtype == object and _holds_numbers(column) else column
