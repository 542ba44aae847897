"""One month of a source table, with the overlaps between files settled."""

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.ingest.merge import merge_readings, merge_weather
from loadkin.lake.lake import Lake
from loadkin.schemas.source import METER_READINGS, WEATHER_READINGS
from loadkin.schemas.table import Table


def merged_readings(lake: Lake, month: str) -> pd.DataFrame:
    return merge_readings(*read_month(lake, METER_READINGS, month))


def merged_weather(lake: Lake, month: str) -> pd.DataFrame:
    return merge_weather(read_month(lake, WEATHER_READINGS, month)[0].to_pandas())


def read_month(lake: Lake, table: Table, month: str) -> tuple[pa.Table, np.ndarray]:
    """Its rows as they came, and the rank of each one's file."""
    manifest = lake.manifest(table)
    keys = [key for key in sorted(manifest.parts) if key.startswith(month)]
    return lake.read_arrow(table, keys), np.repeat(np.arange(len(keys)), [manifest.parts[key].rows for key in keys])
