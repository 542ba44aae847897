"""Keeps `transfer_steps` up to date: which transfer stages serve each series, and what each gained."""

import pandas as pd

from loadkin.code_version import code_version
from loadkin.fingerprint import fingerprint
from loadkin.forecasting.selection import served_series
from loadkin.forecasting.transfer_stages import MEASURED_DAYS, measure_transfer_stages, with_adaptations
from loadkin.lake.shared_models import Versions
from loadkin.run import Run
from loadkin.schemas.serving import ADAPTATIONS, TRANSFER_STEPS
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.table import SERIES, keys_of
from loadkin.stages.dataset import dataset_for_methods
from loadkin.stages.tuned import tuned_run
from loadkin.times import DAY


def record_transfer_stages(run: Run) -> None:
    """A series is measured once for each shared model, and daily until it has a week to be measured on."""
    run, code = tuned_run(run), code_version(__name__)
    lake, dataset, versions = run.lake, dataset_for_methods(run), Versions.read(run.lake)
    served, manifest = served_series(dataset, run.requested), lake.manifest(TRANSFER_STEPS)
    stored = lake.read(TRANSFER_STEPS, None if manifest.metadata.get("code") == code else [])
    pieces = [stored[:0]]
    for name, series in served[served.forecastable].groupby("method"):
        shared = versions.usable(name, run.issue_time)
        if shared is None or not shared.stepwise:
            continue
        current = stored[(stored.shared_version == shared.version) & (stored.data_end <= run.issue_time)]
        current = current.merge(series[[*SERIES, "history_days"]])
        age = (run.issue_time - current.data_end) / DAY
        standing = current.loc[(age < 1) | (current.history_days - age >= MEASURED_DAYS + 1), stored.columns]
        pieces.append(standing)
        if due := set(keys_of(series)).difference(keys_of(standing)):
            weights = versions.weights(shared)
            measured = measure_transfer_stages(
                dataset, lake.read(DONORS), run.settings, name, weights, list(due), run.workers
            )
            pieces.append(measured.assign(shared_version=shared.version))
    rows = with_adaptations(pd.concat(pieces), lake.read(ADAPTATIONS))
    if (made_from := fingerprint(code, TRANSFER_STEPS.digest(rows))) != manifest.fingerprint:
        lake.write(TRANSFER_STEPS, rows, fingerprint=made_from, data_end=run.issue_time, metadata={"code": code})
