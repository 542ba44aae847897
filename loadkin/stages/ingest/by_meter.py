"""Sorts a large portfolio's readings by meter, so that a shard need not read every file that they came in."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.compute.workers import threaded
from loadkin.fingerprint import fingerprint
from loadkin.lake.lake import PARTIAL, Lake
from loadkin.lake.manifest import Part
from loadkin.run import Run
from loadkin.schemas.source import METER_READINGS, METERS, READINGS_BY_METER
from loadkin.shards import Shard, shards_of, split_places
from loadkin.stages.ingest.merged import MonthFiles, files_by_month, files_fingerprint, read_files
from loadkin.text_columns import sorted_codes

log = logging.getLogger(__name__)

_ROWS_A_METER = 1500  # Of a shard's meters, for the readings that are sorted at once: two months of hours.
_MOST_FILES = 500


def sort_readings(run: Run) -> tuple[Shard, ...]:
    """Gives the shards. Only new files are read, and a portfolio of one shard needs no sorted copy."""
    lake, size = run.lake, run.settings.compute.shard_meters
    months, stored = files_by_month(lake), lake.manifest(READINGS_BY_METER)
    contents = {month: files_fingerprint(files) for month, files in months.items()}
    if stored.fingerprint == (made_from := fingerprint(contents, size)):
        return tuple(Shard(*borders) for borders in stored.metadata["shards"])

    meter_ids = set(lake.read_arrow(METERS, columns=["meter_id"])["meter_id"].to_pylist())
    seen = stored.metadata.get("files", {}) if meter_ids else {}
    new = {month: _others(files, seen.get(month, {})) for month, files in months.items()}
    meter_ids.update(*run.workers.map(partial(_meter_ids, lake), (files for _, files in _batches(new, size))))
    shards, parts = shards_of(meter_ids, size), {}
    for month, files in months.items() if len(shards) > 1 else ():
        part = stored.parts.get(month)
        if part is not None and part.fingerprint == PARTIAL:
            part = None
        if part is None or part.fingerprint != contents[month]:
            part = _sorted_month(run, shards, month, files if part is None else new[month], files, part)
        parts[month] = part
    metadata = {
        "shards": [(shard.first, shard.stop) for shard in shards],
        "files": {
            month: {str(order): file.checksum for order, file in month_parts.items()}
            for month, month_parts in months.items()
        },
    }
    lake.commit(READINGS_BY_METER, parts, fingerprint=made_from, metadata=metadata)
    return shards


def _others(files: MonthFiles, seen: Mapping[str, str]) -> MonthFiles:
    return {order: file for order, file in files.items() if seen.get(str(order)) != file.checksum}


def _batches(months: Mapping[str, MonthFiles], shard_meters: int) -> Iterator[tuple[str, MonthFiles]]:
    for month, files in months.items():
        batch: dict[int, Part] = {}
        rows = 0
        for order, file in files.items():
            if batch and (rows + file.rows > _ROWS_A_METER * shard_meters or len(batch) == _MOST_FILES):
                yield month, batch
                batch, rows = {}, 0
            batch[order], rows = file, rows + file.rows
        if batch:
            yield month, batch


def _sorted_month(
    run: Run, shards: Sequence[Shard], month: str, new: MonthFiles, files: MonthFiles, before: Part | None
) -> Part:
    """Each batch of the `new` files is dealt out to the shards, and each shard then adds its rows to those it had."""
    log.info("Sorting the readings of %s into %d shards.", month, len(shards))
    batches = (batch for _, batch in _batches({month: new}, run.settings.compute.shard_meters))
    dealt = list(threaded(run.workers).map(partial(_deal_out, run.lake, shards), batches))
    items = ((shard, [piece[number] for piece in dealt if number in piece]) for number, shard in enumerate(shards))
    merge = partial(_merge, run.lake, before, sorted(files.keys() - new.keys()))
    return Part.of(list(threaded(run.workers).map(merge, items)), files_fingerprint(files))


def _meter_ids(lake: Lake, files: MonthFiles) -> list[str]:
    stored = lake.staged(METER_READINGS, {str(order): file for order, file in files.items()})
    ids = stored.read_encoded(columns=["meter_id"])["meter_id"]
    return list({meter_id for chunk in ids.chunks for meter_id in chunk.dictionary.to_pylist()})


def _deal_out(lake: Lake, shards: Sequence[Shard], files: MonthFiles) -> dict[int, Part]:
    """Returns the parts by the number of the shard.

    No manifest ever names these parts, so they are deleted with the run's end.
    """
    rows = read_files(lake, files).unify_dictionaries().combine_chunks()
    places = split_places(rows["meter_id"], shards)
    return {
        number: lake.stage(READINGS_BY_METER, rows.take(shard_places))
        for number, shard_places in enumerate(places)
        if len(shard_places)
    }


def _merge(lake: Lake, before: Part | None, kept: list[int], item: tuple[Shard, list[Part]]) -> Part:
    """`kept` are the files whose rows in the part `before` still stand."""
    shard, dealt = item
    old = lake.staged(READINGS_BY_METER, {"sorted": before} if before else {}).only(shard)
    new = lake.staged(READINGS_BY_METER, {part.checksum: part for part in dealt})
    standing = pc.field("file_order").isin(pa.array(kept, pa.int64()))
    rows = (
        pa.concat_tables([old.read_encoded(where=standing), new.read_encoded()]).unify_dictionaries().combine_chunks()
    )
    if len(rows):  # Within a meter, by file and then as they came, which is how overlaps are settled.
        orders = rows["file_order"].to_numpy()
        rows = rows.take(np.argsort(sorted_codes(rows["meter_id"])[0] * (orders.max() + 1) + orders, kind="stable"))
    return lake.stage(READINGS_BY_METER, rows)
