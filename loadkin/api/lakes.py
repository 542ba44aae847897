"""`loadkin.open_lake`."""

import os
from typing import TYPE_CHECKING

import pandas as pd

from loadkin.errors import ArgumentError, DamagedFileError, LakeError
from loadkin.evaluation.further_quantiles import further_quantiles
from loadkin.evaluation.public_columns import public_frame
from loadkin.lake.issued import further_levels, read_latest
from loadkin.lake.lake import Lake
from loadkin.quantiles import BOUND_NAMES
from loadkin.schemas.catalog import TABLES
from loadkin.schemas.serving import FORECASTS, LATEST_FORECASTS
from loadkin.settings.section import suggest

if TYPE_CHECKING:
    from loadkin.api.forecaster import Forecaster


class LakeReader:
    """A lake's tables, as frames. It takes no lock and never writes, so it may be used while a run is going."""

    def __init__(self, lake: Lake) -> None:
        self._lake = lake

    def __repr__(self) -> str:
        return f"loadkin.open_lake({self._lake.location()!r})"

    @property
    def tables(self) -> list[str]:
        """The names that `table` takes."""
        return sorted(table.name for table in (LATEST_FORECASTS, *TABLES.values()) if table.columns and table.public)

    def table(self, name: str) -> pd.DataFrame:
        """The whole of a table, as last committed. One that no run has written yet has its columns and no rows.

        "latest" is the newest forecast, and "forecasts" every one that was issued.
        """
        if name not in self.tables:
            raise ArgumentError(f'name: a lake has no table "{name}". {suggest(str(name), self.tables)}')
        try:
            return self._read(name)
        except DamagedFileError:  # A run that ended meanwhile has deleted the files that it superseded.
            return self._read(name)

    def model(self) -> "Forecaster":
        """The model that is serving, with the lake's register, calendar, settings and calibration.

        It is a copy: later runs do not change it, and it can be saved.
        """
        from loadkin.api.forecaster import Forecaster
        from loadkin.api.lake_models import serving_state

        try:
            return Forecaster(serving_state(self._lake))
        except DamagedFileError:  # As in `table`.
            return Forecaster(serving_state(self._lake))

    def _read(self, name: str) -> pd.DataFrame:
        if name == LATEST_FORECASTS.name:
            return public_frame(FORECASTS, read_latest(self._lake), further_levels(self._lake))
        rows = self._lake.read(TABLES[name])
        has_bounds = set(BOUND_NAMES) <= set(rows)
        return rows.assign(**further_quantiles(rows, further_levels(self._lake))) if has_bounds else rows


def open_lake(location: str | os.PathLike[str]) -> LakeReader:
    """Opens a lake for reading.

    >>> loadkin.open_lake("data_lake").table("forecast_metrics")

    Args:
        location: Its folder, or an s3:// address.

    Returns:
        An object whose `.tables` lists the tables, `.table(name)` gives one as a frame, and `.model()` the model.
    """
    try:
        return LakeReader(Lake.open(os.fspath(location)))
    except LakeError as error:
        raise LakeError(str(error).replace("name another with --lake", "give another location")) from error.__cause__
