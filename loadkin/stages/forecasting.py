"""Issues the forecast of a run, keeps it, and publishes it as the latest."""

import contextlib
import logging
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from loadkin.code_version import code_version
from loadkin.compute.workers import on_a_worker
from loadkin.errors import DamagedFileError
from loadkin.evaluation.calibration import Calibration
from loadkin.events.known import KnownEvents
from loadkin.features.dataset import Dataset
from loadkin.features.donor_load import DonorLoad
from loadkin.features.sampling import drawn
from loadkin.fingerprint import fingerprint
from loadkin.forecasting.covariates import covariate_notes
from loadkin.forecasting.explained_days import explained_days
from loadkin.forecasting.explaining import explain
from loadkin.forecasting.from_bills import FromBills, as_completed
from loadkin.forecasting.predicting import issue_forecast
from loadkin.forecasting.selection import context_days, distinct_donors
from loadkin.forecasting.summary import first_intervals, nothing_to_forecast, report_serving
from loadkin.lake.bills import read_bills
from loadkin.lake.issued import IssueKey, revisions
from loadkin.lake.lake import Lake
from loadkin.lake.manifest import Part
from loadkin.lake.published import checksums_of, is_published, latest_files
from loadkin.lake.serving import stored_calibration, stored_model
from loadkin.lake.shared_models import Versions
from loadkin.lake.snapshot import Snapshot
from loadkin.longterm.bills import Bills
from loadkin.longterm.model import LongTermModel
from loadkin.methods.registry import FALLBACK, REFERENCE, method_version
from loadkin.run import Run
from loadkin.schemas.bills import BILLED_METERS, BILLS
from loadkin.schemas.calendar import CALENDAR
from loadkin.schemas.covariates import COVARIATES
from loadkin.schemas.events import EVENT_EFFECTS
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER, METER_PROFILES
from loadkin.schemas.serving import ADAPTATIONS, ADAPTED_WEIGHTS, EXPLANATIONS, FORECASTS, MODEL_WEIGHTS, SCORED_HOURS
from loadkin.schemas.similarity import DONORS
from loadkin.schemas.source import METERS
from loadkin.schemas.table import SERIES, SeriesKey, keys_of
from loadkin.shards import split_rows
from loadkin.stages.dataset import dataset_for_methods
from loadkin.stages.events import known_events
from loadkin.stages.tuned import tuned_run
from loadkin.stages.validation import stored_departing

log = logging.getLogger(__name__)

# Attributing a series takes a further forecast for each cause. Of more series than this, a sample is attributed.
_MOST_ATTRIBUTED = 300

_READ = (
    METERS,
    BILLS,
    BILLED_METERS,
    CLEAN_LOAD,
    CLEAN_WEATHER,
    METER_PROFILES,
    DONORS,
    CALENDAR,
    COVARIATES,
    EVENT_EFFECTS,
    ADAPTATIONS,
    ADAPTED_WEIGHTS,
    SCORED_HOURS,
)


@dataclass(frozen=True)
class _Issued:
    """What was issued for one shard."""

    part: Part
    explanations: Part
    served: pd.DataFrame
    """Its `first_intervals`."""
    repeats: bool
    """Whether it is the same as the last that was made for this time."""


@dataclass(frozen=True)
class _ShardForecaster:
    """All that the shards share. Any worker may call it."""

    run: Run
    load: DonorLoad
    events: KnownEvents
    calibration: Calibration
    long_term: LongTermModel | None
    earlier: Snapshot
    """The forecasts that were made for this issue time before."""
    last_key: str | None
    attributed: frozenset[SeriesKey]
    departing: frozenset[SeriesKey] | None

    def __call__(self, item: tuple[Dataset, pd.DataFrame, pd.DataFrame, Bills]) -> _Issued:
        (shard, donors, adaptations, bills), run = item, self.run
        lake, time, forecast = run.lake, run.issue_time, FORECASTS.empty_frame()
        explanations, issued = EXPLANATIONS.empty_frame(), None
        if len(shard.begun()):
            requested = {meter_id: run.method_of(meter_id) for meter_id in shard.meters.meter_id.tolist()}
            versions, names = Versions.read(lake), sorted(set(requested.values()))
            models = {name: stored_model(versions, adaptations, name, time) for name in names}
            history = self.load.beside(shard, distinct_donors(donors))
            as_expected = () if self.departing is None else set(keys_of(history.series)) - self.departing
            issued = issue_forecast(
                time, history, models, requested, donors, self.events, run.settings, self.calibration, as_expected
            )
            if issued:
                forecast = issued.forecast
        billed = {meter_id: run.method_of(meter_id) for meter_id in bills.meters.meter_id.tolist()}
        forecast = FromBills(bills, self.long_term).completed(forecast, shard, billed, run.settings)
        if issued:
            explanations = explained_days(
                explain(as_completed(issued, forecast), self.attributed), self.events.schedule
            )
        earlier = {key: self.earlier.only(*shard.shards).read([key]) for key in self.earlier.parts}
        last = earlier.get(self.last_key or "")
        repeats = last is not None and last.drop(columns="revision").equals(forecast.drop(columns="revision"))
        forecast = forecast.assign(revision=revisions(forecast, list(earlier.values()), lake.is_trial_run))
        return _Issued(
            lake.stage(FORECASTS, forecast), lake.stage(EXPLANATIONS, explanations), first_intervals(forecast), repeats
        )


def issue_forecasts(run: Run) -> None:
    run = tuned_run(run)
    lake, made_from = run.lake, _made_from(run)
    manifest = lake.manifest(FORECASTS)
    is_current = manifest.fingerprint == lake.manifest(EXPLANATIONS).fingerprint == made_from
    if is_current and is_published(lake, manifest.metadata["published"]):
        with contextlib.suppress(DamagedFileError):  # Now is the only time at which it can be made again.
            lake.snapshot(FORECASTS, [manifest.metadata["latest"]]).verify()
            return
    earlier = _issued_at(lake, run.issue_time)
    key = max((key for key in earlier.parts if IssueKey.parse(key).is_live != lake.is_trial_run), default=None)
    dataset = replace(dataset_for_methods(run), shards=run.forecast_shards)
    shards, parts = _forecast(run, dataset, earlier, key), dict(lake.manifest(FORECASTS).parts)
    if not (served := [shard.served for shard in shards if len(shard.served)]):
        details = "The quality report says what each meter lacks."
        raise nothing_to_forecast(run.meters, [run.issue_time], "--as-of", details)
    if key is None or not all(shard.repeats for shard in shards):
        number = IssueKey.parse(max(earlier.parts)).number + 1 if earlier.parts else 0
        key = str(IssueKey.counted(run.issue_time, number, run.horizon_hours, lake.is_trial_run))
        parts[key] = Part.of([shard.part for shard in shards])
    metadata = report_serving(pd.concat(served), run.horizon_hours)
    metadata |= {"latest": key, "aside": lake.is_trial_run, "current": run.issue_time == run.now.floor("h")}
    metadata["quantiles"] = levels = list(run.settings.forecast.quantiles)
    metadata["notes"] = covariate_notes(dataset, run.requested.values())
    for note in metadata["notes"]:
        log.warning("%s", note)
    with latest_files(lake, FORECASTS, parts[key], levels, run.workers) as files:
        metadata["published"] = checksums_of(files)
        lake.commit(EXPLANATIONS, {key: Part.of([shard.explanations for shard in shards])}, fingerprint=made_from)
        lake.commit(FORECASTS, parts, fingerprint=made_from, data_end=run.issue_time, metadata=metadata)
        for path, content in files.items():
            lake.publish(path, content)


def _forecast(run: Run, dataset: Dataset, earlier: Snapshot, last_key: str | None) -> list[_Issued]:
    lake, time, donors = run.lake, run.issue_time, run.lake.read(DONORS)
    days = on_a_worker(run.workers, partial(context_days, set(run.requested.values())))  # It loads PyTorch.
    bills, events = read_bills(lake), known_events(run)
    forecaster = _ShardForecaster(
        run.for_a_worker(),
        DonorLoad.read(dataset, distinct_donors(donors), days, run.workers, run.settings.forecast.step_minutes),
        events,
        on_a_worker(run.workers, partial(stored_calibration, lake, time)),
        FromBills.learnt(dataset, bills, events, run.settings).model,
        earlier,
        last_key,
        frozenset(keys_of(drawn(dataset.begun()[SERIES], _MOST_ATTRIBUTED, run.settings.seed))),
        stored_departing(run),
    )
    rows = (split_rows(table, dataset.shards) for table in (donors, lake.read(ADAPTATIONS)))
    return list(
        run.workers.map(forecaster, zip(dataset.by_shard(), *rows, map(bills.only, dataset.shards), strict=True))
    )


def _issued_at(lake: Lake, time: pd.Timestamp) -> Snapshot:
    """The forecasts that were made for this issue time before, but for the damaged."""
    keys = [key for key in lake.manifest(FORECASTS).keys(time, time) if IssueKey.parse(key).time == time]
    try:
        lake.snapshot(FORECASTS, keys).verify()
    except DamagedFileError:
        lake.quarantine_damage(FORECASTS)
    return lake.snapshot(FORECASTS, keys)


def _made_from(run: Run) -> str:
    methods = sorted({*run.requested.values(), FALLBACK, REFERENCE})
    return fingerprint(
        (run.issue_time, run.requested, run.lake.is_trial_run, run.settings.forecast.quantiles),
        [run.lake.manifest(table).content() for table in _READ],
        run.lake.manifest(MODEL_WEIGHTS).fingerprint,
        run.settings.forecast.covariates,
        (
            run.horizon_hours,
            run.settings.forecast.step_minutes,
            run.settings.seed,
            run.settings.methods,
            run.settings.donors.match_on,
        ),
        (code_version(__name__), [method_version(name) for name in methods]),
    )
