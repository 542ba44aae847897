"""How adapted models are kept: many to a file, each found through its row of `adaptations`."""

import logging

import pandas as pd

from loadkin.errors import DamagedFileError
from loadkin.lake.lake import Lake
from loadkin.methods.protocol import Adapted, Weights
from loadkin.schemas.serving import ADAPTATION_HISTORY, ADAPTATIONS, ADAPTED_WEIGHTS
from loadkin.schemas.table import SERIES, SeriesKey
from loadkin.times import month_key

log = logging.getLogger(__name__)

ROW_KEY = [*SERIES, "method"]


def read_adapted(lake: Lake, rows: pd.DataFrame) -> dict[SeriesKey, Adapted]:
    """The models of these rows of `adaptations`, which are all of one method."""
    adapted, stored = {}, lake.manifest(ADAPTED_WEIGHTS).parts
    for key, members in rows[rows.pack.isin(list(stored))].groupby("pack"):
        models = unpack_weights(Weights.from_bytes(lake.read_bytes(ADAPTED_WEIGHTS, key)))
        for row in members.itertuples():
            gain_pct = None if pd.isna(row.gain_pct) else row.gain_pct
            model = Adapted(models[row.version], tuple(row.donors), row.weight, gain_pct, int(row.held_out_days))
            adapted[row.meter_id, row.carrier] = model
    return adapted


def intact_adaptations(lake: Lake) -> pd.DataFrame:
    """The rows of `adaptations`, less those whose model is damaged or missing. It is for the stage that writes them."""
    intact, stored = [], lake.manifest(ADAPTED_WEIGHTS).parts
    for key in stored:
        try:
            lake.read_bytes(ADAPTED_WEIGHTS, key)
            intact.append(key)
        except DamagedFileError:
            log.warning("A file of adapted models is damaged or missing, so its targets are adapted again")
    if len(intact) < len(stored):
        lake.quarantine_damage(ADAPTED_WEIGHTS)
    rows = lake.read(ADAPTATIONS)
    return rows[rows.pack.isna() | rows.pack.isin(intact)]


def add_adaptations(lake: Lake, rows: pd.DataFrame, new: pd.DataFrame, models: dict[str, Weights]) -> pd.DataFrame:
    """Commits new rows, with their models by version, in place of those of the same targets. Gives the whole table.

    Weights and history go first, so that whenever the run dies no row names something that is not there.
    """
    new = new.assign(pack=None)
    if models:
        part = lake.stage_bytes(ADAPTED_WEIGHTS, pack_weights(models).to_bytes(), "safetensors")
        lake.commit(ADAPTED_WEIGHTS, lake.manifest(ADAPTED_WEIGHTS).parts | {part.checksum: part})
        new["pack"] = [part.checksum if version in models else None for version in new.version]
    new = ADAPTATIONS.conform(new).to_pandas()
    if models:
        _remember(lake, new.dropna(subset="version"))
    rows = pd.concat([rows, new]) if len(rows) else new
    return commit_adaptations(lake, rows.drop_duplicates(ROW_KEY, keep="last"))


def commit_adaptations(lake: Lake, rows: pd.DataFrame) -> pd.DataFrame:
    """Makes these rows the table, unless they are already, and lets go of the files that none of them names."""
    rows = rows.sort_values(ROW_KEY, ignore_index=True)
    made_from = ADAPTATIONS.digest(rows, [*ROW_KEY, "version", "pack", "fingerprint", "data_end", "error"])
    if lake.manifest(ADAPTATIONS).fingerprint != made_from:
        metadata = {"adapted": int(rows.version.notna().sum()), "failed": int(rows.error.notna().sum())}
        data_end = rows.data_end.max() if len(rows) else None
        lake.write(ADAPTATIONS, rows, fingerprint=made_from, data_end=data_end, metadata=metadata)
    stored, named = lake.manifest(ADAPTED_WEIGHTS).parts, set(rows.pack.dropna())
    if not named.issuperset(stored):
        lake.commit(ADAPTED_WEIGHTS, {key: part for key, part in stored.items() if key in named})
    return rows


def _remember(lake: Lake, rows: pd.DataFrame) -> None:
    part = lake.stage(ADAPTATION_HISTORY, rows)
    key = f"{month_key(rows.data_end.max())}/{rows.pack.iloc[0]}"
    lake.commit(ADAPTATION_HISTORY, {key: part} | lake.manifest(ADAPTATION_HISTORY).parts)


def pack_weights(models: dict[str, Weights]) -> Weights:
    tensors = {
        f"{version}/{name}": tensor for version, weights in models.items() for name, tensor in weights.tensors.items()
    }
    return Weights(tensors, {version: weights.metadata for version, weights in models.items()})


def unpack_weights(pack: Weights) -> dict[str, Weights]:
    tensors: dict[str, dict] = {version: {} for version in pack.metadata}
    for path, tensor in pack.tensors.items():
        version, _, name = path.partition("/")
        tensors[version][name] = tensor
    return {version: Weights(tensors[version], metadata) for version, metadata in pack.metadata.items()}
