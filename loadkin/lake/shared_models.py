"""The versions of the shared models: their records and weights, rolling back and pruning."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import pandas as pd
from pydantic import BaseModel

from loadkin.errors import LoadkinError
from loadkin.fingerprint import fingerprint
from loadkin.lake.issued import IssueKey, newest_live_key
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Part
from loadkin.methods.protocol import Weights
from loadkin.schemas.serving import MODEL_WEIGHTS, MODELS

Status = Literal["serving", "replaced", "rolled_back", "rejected", "failed"]


class ModelRecord(BaseModel):
    """A row of `models`, and what tells whether a model is due without importing its method."""

    version: str
    method: str
    status: Status
    reason: str
    trained_at: datetime
    data_start: datetime
    data_end: datetime
    series: int
    donors: int
    horizon_hours: int
    seed: int
    settings: str
    device: str
    gate: Literal["passed", "failed", "skipped"] = "skipped"
    gate_loss_pct: float | None = None
    gate_bar_pct: float | None = None
    note: str | None = None

    fingerprint: str
    adapts: bool
    needs_adapting: bool
    stepwise: bool = False
    """It has transfer stages to measure. Released lakes store the field under this name."""
    series_days: float
    """How much data the portfolio had."""
    empty: bool = False
    """The method shares nothing between series, so this model cannot age."""
    restored_at: datetime | None = None
    """The latest issue time when it was rolled back to."""


@dataclass
class Versions:
    """The records, oldest first, live in the manifest of the weights, so that the two commit as one."""

    lake: Lake
    records: list[ModelRecord]
    files: dict[str, Part]

    @classmethod
    def read(cls, lake: Lake) -> "Versions":
        manifest = lake.manifest(MODEL_WEIGHTS)
        records = [ModelRecord.model_validate(record) for record in manifest.metadata.get("records", [])]
        return cls(lake, records, dict(manifest.parts))

    def of(self, method: str) -> list[ModelRecord]:
        return [record for record in self.records if record.method == method]

    def serving(self, method: str) -> ModelRecord | None:
        return next((record for record in self.of(method) if record.status == "serving"), None)

    def usable(self, method: str, issue_time: datetime) -> ModelRecord | None:
        """The serving model, unless it is lost or has seen what came after this time."""
        record = self.serving(method)
        return record if record and record.version in self.files and record.data_end <= issue_time else None

    def earlier(self, serving: ModelRecord) -> list[ModelRecord]:
        """The stored versions that served before this one, newest first."""
        before = self.records[: self.records.index(serving)][::-1]
        return [r for r in before if r.method == serving.method and r.status == "replaced" and r.version in self.files]

    def weights(self, record: ModelRecord) -> Weights:
        """A file that turns out to be damaged is forgotten, and the error raised."""
        part = self.files.pop(record.version)
        content = self.lake.read_bytes(MODEL_WEIGHTS, record.version)
        self.files[record.version] = part
        return Weights.from_bytes(content)

    def add(self, record: ModelRecord, weights: Weights | None) -> None:
        """Adds the record. With weights, it takes over from the serving model."""
        if weights is not None:
            self.files[record.version] = self.lake.stage_bytes(MODEL_WEIGHTS, weights.to_bytes(), "safetensors")
            if serving := self.serving(record.method):
                serving.status = "replaced"
        self.records.append(record)

    def prune(self, keep: int) -> None:
        """Drops the weights of all but the newest versions of each method. The lake's sweep deletes the files."""
        for method in {record.method for record in self.records}:
            spare = [r.version for r in self.of(method)[::-1] if r.version in self.files and r.status != "serving"]
            for version in spare[keep - 1 :]:
                del self.files[version]

    def table(self) -> pd.DataFrame:
        rows = [record.model_dump() | {"stored": record.version in self.files} for record in self.records]
        return MODELS.conform(pd.DataFrame(rows)).to_pandas()

    def commit(self) -> None:
        """Writes only what has changed."""
        metadata = {"records": [record.model_dump(mode="json") for record in self.records]}
        data_end = max((record.data_end for record in self.records if record.status == "serving"), default=None)
        made_from = fingerprint(metadata, self.files)
        if self.lake.manifest(MODEL_WEIGHTS).fingerprint != made_from:
            self.lake.commit(MODEL_WEIGHTS, self.files, fingerprint=made_from, data_end=data_end, metadata=metadata)
        if self.lake.manifest(MODELS).fingerprint != made_from:
            serving = ", ".join(record.version for record in self.records if record.status == "serving")
            self.lake.write(
                MODELS, self.table(), fingerprint=made_from, data_end=data_end, metadata={"serving": serving}
            )


def list_models(lake: Lake) -> pd.DataFrame:
    """The rows of `models`, oldest first."""
    return Versions.read(lake).table()


def roll_back(lake: Lake, version: str | None = None) -> ModelRecord:
    """Makes a stored version serve from the next run on; by default, the one before the serving model."""
    versions = Versions.read(lake)
    record = _previous(versions) if version is None else _named(versions, version)
    versions.weights(record)  # A damaged file must not take over.
    if serving := versions.serving(record.method):
        is_newer = versions.records.index(serving) > versions.records.index(record)
        serving.status = "rolled_back" if is_newer else "replaced"
    newest = newest_live_key(lake)
    record.status, record.restored_at = "serving", IssueKey.parse(newest).time if newest else None
    versions.commit()
    return record


def _previous(versions: Versions) -> ModelRecord:
    serving = [record for record in versions.records if record.status == "serving" and not record.empty]
    choices = [earlier[0] for record in serving if (earlier := versions.earlier(record))]
    if not choices:
        raise LoadkinError(
            "There is no earlier model to roll back to.\n"
            "`loadkin models` lists the versions; keep_versions under [training] says how many are stored."
        )
    if len(choices) > 1:
        names = " or ".join(record.version for record in choices)
        raise LoadkinError(f"Several methods have an earlier model.\nName the version to roll back to: {names}.")
    return choices[0]


def _named(versions: Versions, version: str) -> ModelRecord:
    record = next((record for record in versions.records if record.version == version), None)
    if record is None:
        cause = "there is no such model"
    elif record.status == "serving":
        cause = "it is already serving"
    elif record.empty:
        cause = f"{record.method} has no shared model to roll back"
    elif record.status in ("rejected", "failed"):
        cause = f"it never served ({record.note})"
    elif version not in versions.files:
        cause = "its weights are no longer stored"
    else:
        return record
    stored = [
        r.version for r in versions.records if r.version in versions.files and r.status != "serving" and not r.empty
    ]
    remedy = f"Use one of: {', '.join(stored)}." if stored else "No other version is stored."
    raise LoadkinError(f'Cannot roll back to "{version}": {cause}.\n{remedy}')
