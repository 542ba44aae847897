"""From a cleaned portfolio to the verdict on each series: the readings shard by shard, and then the profiles."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from loadkin.code_version import code_version
from loadkin.compute.workers import Workers, on_a_worker, threaded
from loadkin.events.schedule import Schedule
from loadkin.features.dataset import Dataset
from loadkin.fingerprint import fingerprint, frame_digest
from loadkin.quality.anomalies import without_shared
from loadkin.quality.anomaly_warnings import warning_texts, with_warnings
from loadkin.quality.expectations import EXPECTED
from loadkin.quality.months import WeatherOfMonth
from loadkin.quality.profile import QualityProfiles
from loadkin.quality.validation import Failures, find_failures, give_verdicts, profiles_to_validate, warning_ends
from loadkin.quality.validation_inputs import gather_inputs, weather_inputs
from loadkin.schemas.quality import ANOMALIES, FAULTS, METER_PROFILES
from loadkin.schemas.table import SERIES, SeriesKey, keys_of
from loadkin.settings.quality import QualitySettings
from loadkin.shards import Shard

Results = dict[str, Failures]
"""The failures, by the fingerprint of the frames that were checked, or by a label if the results are not to be kept."""

_one_context = threading.Lock()  # Great Expectations keeps its newest context for the whole process.


@dataclass(frozen=True)
class ValidationResult:
    profiles: pd.DataFrame
    """The profiles, with the columns of `meter_profiles`, a row for each of the dataset's meters."""
    faults: pd.DataFrame
    anomalies: pd.DataFrame
    results: Results
    departing: frozenset[SeriesKey] = frozenset()
    """The series whose load has not come back to what was expected."""

    @property
    def as_expected(self) -> set[SeriesKey]:
        return set(keys_of(self.profiles)) - self.departing

    @property
    def failures(self) -> Failures:
        return _together(self.results)


@dataclass(frozen=True)
class Validator:
    settings: QualitySettings
    spans_of: Callable[[Shard], pd.DataFrame]
    """Rows of `series_spans`."""
    readings_of: Callable[[str, Shard], pa.Table]
    weather_of: WeatherOfMonth
    schedule: Schedule
    make_context: Callable[[], Any] | None = None
    """Gives a Great Expectations context, for frames that have no result among the `earlier`.

    Without one the same rules are checked directly, which spares seconds of importing.
    """
    earlier: Mapping[str, Failures] = field(default_factory=dict)

    def validate(self, dataset: Dataset, workers: Workers) -> ValidationResult:
        if dataset.meters.empty:  # The portfolio has only bills.
            return ValidationResult(METER_PROFILES.empty_frame(), FAULTS.empty_frame(), ANOMALIES.empty_frame(), {})
        profiles, results = zip(*threaded(workers).map(self._check_readings, dataset.by_shard()), strict=True)
        of_readings = {key: failures for shard_results in results for key, failures in shard_results.items()}
        return on_a_worker(workers, partial(self._give_verdicts, profiles, of_readings, dataset.issue_time))

    def _check_readings(self, dataset: Dataset) -> tuple[QualityProfiles, Results]:
        (shard,) = dataset.shards
        spans = self.spans_of(shard)
        inputs = gather_inputs(
            dataset, spans, lambda month: self.readings_of(month, shard), self.schedule, self.settings
        )
        return inputs.profiles, self._check({"readings": inputs.readings}, f"readings from {shard.first}")

    def _give_verdicts(
        self, shards: tuple[QualityProfiles, ...], of_readings: Results, time: pd.Timestamp
    ) -> ValidationResult:
        series = pd.concat([shard.series for shard in shards], ignore_index=True)
        faults, anomalies = (
            pd.concat(shard.faults for shard in shards),
            without_shared([shard.anomalies for shard in shards]),
        )
        anomalies = with_warnings(anomalies, faults, time, self.settings.real_steps)
        judged = profiles_to_validate(series.join(warning_texts(series, anomalies, faults, time)))
        checked = [name for rule in EXPECTED if rule.frame == "profiles" for name in rule.bounds(self.settings)]
        frames = weather_inputs(self.weather_of, [profiles.sites for profiles in shards], time, self.settings)
        results = of_readings | self._check(frames | {"profiles": judged[[*SERIES, *checked]]}, "profiles")
        failures = _together(results)
        ageing = any(failures[expectation.name] for expectation in EXPECTED if expectation.ages_with)
        ends = warning_ends(judged, faults, anomalies, self.settings) if ageing else {}
        departing = frozenset(key for shard in shards for key in shard.departing)
        return ValidationResult(give_verdicts(judged, failures, ends), faults, anomalies, results, departing)

    def _check(self, frames: Mapping[str, pd.DataFrame], label: str) -> Results:
        if self.make_context is None:
            return {label: find_failures(frames, self.settings)}
        key = fingerprint([frame_digest(frame) for frame in frames.values()], self.settings, code_version(__name__))
        with _one_context:
            return {key: self.earlier.get(key) or find_failures(frames, self.settings, self.make_context())}


def _together(results: Results) -> Failures:
    return {
        expectation.name: [failure for checked in results.values() for failure in checked.get(expectation.name, ())]
        for expectation in EXPECTED
    }
