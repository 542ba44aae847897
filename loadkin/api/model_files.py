"""A fitted model as one file: a zip of JSON, Parquet and safetensors, none of which can run code when it is loaded.

A file that a release has written must load in every later one. So add members and keys, never change one, and raise
`FORMAT_VERSION` only for what an older release would misread.
"""

import io
import json
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

import loadkin
from loadkin.api.arguments import validated
from loadkin.api.model_state import ModelState
from loadkin.api.sources import Remembered
from loadkin.errors import ModelFileError
from loadkin.evaluation.calibration import Calibration
from loadkin.features.history import History
from loadkin.forecasting.predicting import Model
from loadkin.lake.adapted_models import pack_weights, unpack_weights
from loadkin.methods.protocol import Adapted, Method, Weights
from loadkin.methods.registry import get_method, is_registered
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.covariates import COVARIATES
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.table import Table
from loadkin.settings import Settings

FORMAT_VERSION = 1
_RECORD = "model.json"
_SAVED_SETTINGS: dict[str, Any] = {
    **dict.fromkeys(("timezone", "country", "subdivision", "seed", "meters", "forecast"), True),
    **dict.fromkeys(("training", "methods", "quality", "donors"), True),
    "weather": {"latitude", "longitude"},
}
"""The settings that shape a forecast. The others describe one machine, and may hold a secret such as a webhook."""
_FIT_AGAIN = "Fit the model again, or load it with the version of Loadkin and of the method that saved it."


def write_model(state: ModelState, path: Path) -> None:
    """The file appears whole or not at all, so a service may load it while it is being replaced."""
    members = _members(state)
    unfinished = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(unfinished, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        unfinished.replace(path)
    except OSError as error:
        raise ModelFileError(f"{path}: it cannot be written ({error.strerror}).\nGive the path of a file.") from error
    finally:
        if unfinished.exists():
            unfinished.unlink()


def read_model(path: Path, instance: Method | None, settings: Mapping[str, Any]) -> ModelState:
    """`instance` is the method of a model that was fitted with one. `settings` take the place of the saved sections."""
    try:
        with zipfile.ZipFile(path) as archive:
            record = json.loads(archive.read(_RECORD))
            if record["format_version"] > FORMAT_VERSION:
                raise ModelFileError(
                    f"{path}: this model has format version {record['format_version']}, and this Loadkin reads up to "
                    f"{FORMAT_VERSION}.\nUpgrade Loadkin to {record['loadkin_version']} or later."
                )
            members = {name: archive.read(name) for name in archive.namelist()}
    except OSError as error:
        raise ModelFileError(f"{path}: it cannot be opened ({error.strerror}).\nGive a file that save wrote.") from None
    except ModelFileError:
        raise
    except Exception as error:  # A damaged archive fails in its decompressor, its checksums or its JSON.
        raise ModelFileError(f"{path}: it is damaged, or is no Loadkin model.\nSave or copy it again.") from error
    calibration = record["calibration"]
    kept_covariates = members.get("kept_donors/covariates.parquet")
    covariates = _frame(kept_covariates, COVARIATES) if kept_covariates else COVARIATES.empty_frame()
    return ModelState(
        as_of=pd.Timestamp(record["as_of"]).tz_convert("UTC"),
        settings=validated(Settings, record["settings"] | dict(settings), f"{path}: settings: "),
        remembered=Remembered(record["register"], record["timezone"], covariates=covariates),
        method=record["method"],
        models={saved["name"]: _read_method(path, saved, members, instance) for saved in record["models"]},
        series=_frame(members["series.parquet"]),
        donors=_frame(members["donors.parquet"], DONORS),
        with_weather=record["with_weather"],
        calendar=_frame(members["calendar.parquet"], CALENDAR),
        effects=_frame(members["event_effects.parquet"], EVENT_EFFECTS),
        kept_donors=_read_kept_donors(members),
        calibration=Calibration(
            {method: np.array(factors) for method, factors in calibration["factors"].items()},
            {(method, carrier): shift for method, carrier, shift in calibration["shifts"]},
        ),
    )


def _members(state: ModelState) -> dict[str, bytes]:
    record = {
        "format_version": FORMAT_VERSION,
        "loadkin_version": loadkin.__version__,
        "as_of": state.as_of.isoformat(),
        "method": state.method,
        "models": [_method_record(model) for model in state.models.values()],
        "settings": state.settings.model_dump(mode="json", by_alias=True, exclude_unset=True, include=_SAVED_SETTINGS),
        "with_weather": state.with_weather,
        "timezone": state.remembered.timezone,
        "register": state.remembered.register,
        "calibration": {
            "factors": {method: factors.tolist() for method, factors in state.calibration.factors.items()},
            "shifts": [[*key, shift] for key, shift in state.calibration.shifts.items()],
        },
    }
    members = {
        _RECORD: json.dumps(record, indent=1).encode(),
        "series.parquet": _parquet(state.series),
        "donors.parquet": _parquet(state.donors, DONORS),
        "calendar.parquet": _parquet(state.calendar, CALENDAR),
        "event_effects.parquet": _parquet(state.effects, EVENT_EFFECTS),
    }
    for name, model in state.models.items():
        adapted = {str(number): target.weights for number, target in enumerate(model.adapted.values())}
        members[f"models/{name}/shared.safetensors"] = model.shared.to_bytes()
        members[f"models/{name}/adapted.safetensors"] = pack_weights(adapted).to_bytes()
    if (kept := state.kept_donors) is not None:
        load = Weights({"load": kept.load, "measured": kept.measured}, {"start": kept.start.isoformat()})
        members |= {
            "kept_donors/series.parquet": _parquet(kept.series),
            "kept_donors/load.safetensors": load.to_bytes(),
            "kept_donors/weather.parquet": _parquet(kept.weather, CLEAN_WEATHER),
            "kept_donors/covariates.parquet": _parquet(state.remembered.covariates, COVARIATES),
        }
    return members


def _method_record(model: Model) -> dict[str, Any]:
    method = model.method
    return {
        "name": method.name,
        "instance_of": None if is_registered(method) else type(method).__qualname__,
        "inputs": [] if model.unavailable else list(method.inputs(model.shared)),
        "version": model.version,
        "unavailable": model.unavailable,
        "adapted": [
            [
                *key,
                list(adapted.donors),
                float(adapted.weight),
                adapted.gain_pct and float(adapted.gain_pct),
                int(adapted.held_out_days),
            ]
            for key, adapted in model.adapted.items()
        ],
        "adapting_errors": [[*key, error] for key, error in model.adapting_errors.items()],
    }


def _read_method(path: Path, saved: Mapping[str, Any], members: Mapping[str, bytes], instance: Method | None) -> Model:
    name = saved["name"]
    if instance is not None and instance.name != name:
        raise ModelFileError(f'{path}: it was fitted with the method "{name}", not "{instance.name}".\nPass that one.')
    if instance is None and saved["instance_of"]:
        raise ModelFileError(
            f"{path}: it was fitted with an instance of {saved['instance_of']}, and a model file holds no code.\n"
            f"Pass one, as in loadkin.load(path, method={saved['instance_of'].rpartition('.')[2]}())."
        )
    weights = unpack_weights(Weights.from_bytes(members[f"models/{name}/adapted.safetensors"]))
    model = Model(
        get_method(instance or name),
        Weights.from_bytes(members[f"models/{name}/shared.safetensors"]),
        saved["version"],
        saved["unavailable"],
        adapted={
            (meter_id, carrier): Adapted(weights[str(number)], tuple(donors), *measures)
            for number, (meter_id, carrier, donors, *measures) in enumerate(saved["adapted"])
        },
        adapting_errors={(meter_id, carrier): error for meter_id, carrier, error in saved["adapting_errors"]},
    )
    if not model.unavailable and (mismatch := model.mismatch() or _other_inputs(model, saved["inputs"])):
        raise ModelFileError(f"{path}: its weights do not fit the method {name}: {mismatch.rstrip('.')}.\n{_FIT_AGAIN}")
    return model


def _other_inputs(model: Model, saved: list[str]) -> str | None:
    fed = list(model.method.inputs(model.shared))
    return None if fed == saved else f"they were trained on the inputs {saved}, and it now gives {fed}"


def _read_kept_donors(members: Mapping[str, bytes]) -> History | None:
    if "kept_donors/series.parquet" not in members:
        return None
    load = Weights.from_bytes(members["kept_donors/load.safetensors"])
    return History(
        _frame(members["kept_donors/series.parquet"]),
        pd.Timestamp(load.metadata["start"]).tz_convert("UTC"),
        load.tensors["load"],
        load.tensors["measured"],
        np.zeros_like(load.tensors["measured"]),
        _frame(members["kept_donors/weather.parquet"], CLEAN_WEATHER),
    )


def _parquet(rows: pd.DataFrame, table: Table | None = None) -> bytes:
    arrow, content = table.conform(rows) if table else pa.Table.from_pandas(rows, preserve_index=False), io.BytesIO()
    pq.write_table(arrow.replace_schema_metadata(), content)
    return content.getvalue()


def _frame(content: bytes, table: Table | None = None) -> pd.DataFrame:
    """A column that the table has gained since the file was written is null."""
    rows = pq.read_table(io.BytesIO(content))
    for name in set(table.schema.names if table else ()) - set(rows.column_names):
        rows = rows.append_column(name, pa.nulls(len(rows)))
    return (table.conform(rows) if table else rows).to_pandas()
