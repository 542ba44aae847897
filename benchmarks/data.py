"""Reads a public data set, and writes it into a lake's inbox. accuracy.md gives the folder's layout."""

from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

KWH_PER_UNIT = {"kWh": 1.0, "MWh": 1000.0}


@dataclass(frozen=True)
class DataSet:
    meters: pd.DataFrame
    """The register: meter_id, site_id, timezone, country."""
    loads: pd.DataFrame
    """meter_id, carrier, timestamp, kwh."""
    weather: pd.DataFrame | None
    covariates: pd.DataFrame | None = None
    """site_id, timestamp, and a column for each covariate."""


def read_set(folder: Path) -> DataSet:
    meters = pd.read_csv(folder / "meters.csv", dtype=str)
    loads = pd.read_parquet(folder / "loads.parquet").astype({"meter_id": str, "carrier": str})
    factors = meters.set_index("meter_id").unit.map(KWH_PER_UNIT)
    loads = loads.assign(kwh=loads.value * loads.meter_id.map(factors)).drop(columns="value")
    weather, covariates = (read_by_site(folder / name) for name in ("weather.parquet", "inputs.parquet"))
    return DataSet(meters.drop(columns="unit"), loads, weather, covariates)


def read_by_site(file: Path) -> pd.DataFrame | None:
    return pd.read_parquet(file).astype({"site_id": str}) if file.exists() else None


def hourly(data_set: DataSet, carrier: str = "electricity") -> DataSet:
    """Finer readings are summed, and an hour that lacks one of them is left out."""
    loads = data_set.loads[data_set.loads.carrier == carrier]
    if (an_hour := loads.timestamp.dt.minute.nunique()) > 1:
        hours = loads.groupby(["meter_id", "carrier", loads.timestamp.dt.floor("h")])
        loads = hours.kwh.sum(min_count=an_hour).dropna().reset_index()
    return replace(data_set, loads=loads)


def lay(data_set: DataSet, lake: Path) -> None:
    inbox = lake / "inbox"
    inbox.mkdir(parents=True, exist_ok=True)
    data_set.meters.to_csv(inbox / "meters.csv", index=False)
    write_csv(data_set.loads, inbox / "loads.csv")
    if data_set.weather is not None:
        write_csv(data_set.weather, inbox / "weather.csv")


def write_csv(rows: pd.DataFrame, path: Path) -> None:
    """Through Arrow, which is some ten times as quick as pandas at this."""
    table = pa.Table.from_pandas(rows.assign(timestamp=rows.timestamp.dt.as_unit("s")), preserve_index=False)
    pyarrow.csv.write_csv(table, path)
