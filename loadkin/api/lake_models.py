"""Gathers the model that a lake is serving."""

import json

import pandas as pd

from loadkin.api.model_state import ModelState
from loadkin.api.sources import Remembered
from loadkin.errors import LakeError
from loadkin.events.matching import matched_columns
from loadkin.features.dataset import PROFILE_COLUMNS, Dataset
from loadkin.forecasting.kept_donors import keep_covariates, keep_donors
from loadkin.forecasting.selection import context_days
from loadkin.ingest.merge import merge_registers
from loadkin.ingest.meters import NO_ZONE
from loadkin.lake.datasets import StoredMonths, stored_covariates
from loadkin.lake.lake import Lake
from loadkin.lake.serving import stored_calibration, stored_model
from loadkin.lake.shared_models import ModelRecord, Versions
from loadkin.quality.zeros import since_first_load
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER, METER_PROFILES
from loadkin.schemas.serving import ADAPTATIONS
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.source import METERS, REGISTER
from loadkin.settings import Settings
from loadkin.settings.overrides import section_name, with_values
from loadkin.shards import shards_of


def serving_state(lake: Lake) -> ModelState:
    """Returns the serving models as of the lake's last run."""
    settings, versions, meters = lake.read_settings(), Versions.read(lake), lake.read(METERS)
    names = sorted({settings.method_of(meter_id) for meter_id in meters.meter_id.tolist()})
    records = [record for name in names if (record := versions.serving(name))]
    validated_at, adaptations = lake.manifest(METER_PROFILES).data_end, lake.read(ADAPTATIONS)
    if not records or validated_at is None:
        raise LakeError(f"{lake.location()}: no model is serving for its settings yet.\nRun `loadkin run` first.")
    # After a run for an earlier time, the verdicts are older than the models.
    as_of = max(
        map(pd.Timestamp, [validated_at, *(stored.data_end for stored in records), *adaptations.data_end.unique()])
    )
    as_of = as_of.tz_convert("UTC")
    models = {name: stored_model(versions, adaptations, name, as_of) for name in names}
    if unusable := [models[stored.method].unavailable for stored in records if models[stored.method].unavailable]:
        raise LakeError(f"{lake.location()}: its serving model cannot be used, as {unusable[0]}.")
    for record in records:
        settings = _as_trained(settings, record)
    dataset = Dataset(
        since_first_load(meters, as_of),
        StoredMonths(lake.snapshot(CLEAN_LOAD)),
        StoredMonths(lake.snapshot(CLEAN_WEATHER)),
        pd.Timestamp(validated_at).tz_convert("UTC"),
        settings.forecast.horizon_hours,
        lake.read(METER_PROFILES, columns=PROFILE_COLUMNS),
        shards_of(meters.meter_id.tolist(), settings.compute.shard_meters),
        covariates=stored_covariates(lake, settings.forecast.covariates, meters),
    )
    kept = keep_donors(dataset, context_days(names), settings)
    return ModelState(
        as_of=as_of,
        settings=settings,
        remembered=Remembered(_register(lake, meters, settings), covariates=keep_covariates(dataset, kept)),
        method=None,
        models=models,
        series=matched_columns(meters),
        donors=lake.read(DONORS),
        with_weather=lake.manifest(CLEAN_WEATHER).rows > 0,
        calendar=lake.read(CALENDAR),
        effects=lake.read(EVENT_EFFECTS),
        kept_donors=kept,
        calibration=stored_calibration(lake, as_of),
    )


def _as_trained(settings: Settings, record: ModelRecord) -> Settings:
    """Returns the settings with the values that a hyperparameter search gave the model."""
    if section_name(record.method) not in dict(settings.methods):
        return settings
    known = type(getattr(settings.methods, section_name(record.method))).model_fields
    values = {name: value for name, value in json.loads(record.settings).items() if name in known}
    return with_values(settings, record.method, values)


def _register(lake: Lake, meters: pd.DataFrame, settings: Settings) -> dict[str, dict]:
    """Returns the register with the zones that the meters' own files gave."""
    register = merge_registers(lake.snapshot(REGISTER).by_file())
    for meter_id, zone, warnings in zip(meters.meter_id, meters.timezone, meters.warnings, strict=True):
        if zone != settings.timezone and NO_ZONE not in warnings:
            register[meter_id] = register.get(meter_id, {"meter_id": meter_id}) | {"timezone": zone}
    return register
