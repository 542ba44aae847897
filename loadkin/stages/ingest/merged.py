"""One month of a source table, with the overlaps between files settled."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from loadkin.ingest.merge import merge_readings, merge_weather
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Part, content_of
from loadkin.schemas.source import METER_READINGS, READINGS_BY_METER, WEATHER_READINGS
from loadkin.shards import EVERY_METER, Shard

MonthFiles = Mapping[int, Part]
"""A month's parts of `meter_readings`, by the order of their files. Of two that overlap, the later wins."""


@dataclass(frozen=True)
class StoredReadings:
    """Each month from its copy that is sorted by meter, or without one, from its files."""

    lake: Lake
    by_meter: Mapping[str, Part]
    files: Mapping[str, MonthFiles]

    @classmethod
    def of(cls, lake: Lake) -> "StoredReadings":
        months, parts = files_by_month(lake), lake.manifest(READINGS_BY_METER).parts
        copies = {
            month: part for month, part in parts.items() if part.fingerprint == files_fingerprint(months.get(month, {}))
        }
        return cls(lake, copies, {month: files for month, files in months.items() if month not in copies})

    def as_they_came(self, month: str, shard: Shard) -> tuple[pa.Table, np.ndarray]:
        """The rows, and the order of each one's file."""
        if month in self.by_meter:
            rows = self.lake.staged(READINGS_BY_METER, self.by_meter).only(shard).read_encoded([month])
        else:
            rows = read_files(self.lake, self.files.get(month, {}), shard)
        return rows.drop_columns("file_order"), rows["file_order"].to_numpy()

    def merged(self, month: str, shard: Shard = EVERY_METER) -> pa.Table:
        return merge_readings(*self.as_they_came(month, shard))


def merged_weather(lake: Lake, month: str) -> pd.DataFrame:
    keys = [key for key in sorted(lake.manifest(WEATHER_READINGS).parts) if key.startswith(month)]
    return merge_weather(lake.read(WEATHER_READINGS, keys))


def files_by_month(lake: Lake) -> dict[str, MonthFiles]:
    months: dict[str, dict[int, Part]] = {}
    for key, file in sorted(lake.manifest(METER_READINGS).parts.items()):
        month, _, order = key.partition("/")
        months.setdefault(month, {})[int(order)] = file
    return dict(months)


def files_fingerprint(files: MonthFiles) -> str:
    return content_of((order, file.checksum) for order, file in files.items())


def read_files(lake: Lake, files: MonthFiles, shard: Shard = EVERY_METER) -> pa.Table:
    """Reads the files as rows of `readings_by_meter`, but not sorted."""
    stored = lake.staged(METER_READINGS, {str(order): file for order, file in files.items()}).only(shard)
    if shard == EVERY_METER:  # The sizes are known, so the files that share a pack can be read at once.
        pieces, sizes = [stored.read_encoded()], [file.rows for file in files.values()]
    else:
        pieces = [stored.read_encoded([key]) for key in stored.parts]
        sizes = [len(piece) for piece in pieces]
    orders = np.repeat(np.array(list(files), np.int64), sizes)
    return pa.concat_tables(pieces or [stored.read_encoded()]).append_column("file_order", [orders])
