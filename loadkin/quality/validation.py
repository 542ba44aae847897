"""Checks the expectations, directly or through Great Expectations, and gives the verdicts that follow."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from loadkin.compute.imports import import_quickly
from loadkin.quality.anomaly_warnings import WARNED_AFTER_THE_END, WARNING_COLUMNS
from loadkin.quality.expectations import EXPECTED, VERDICTS, Expected
from loadkin.quality.meter_changes import UNIT_STEP_COUNTS_FOR
from loadkin.schemas.table import SERIES, keys_of
from loadkin.settings.quality import QualitySettings
from loadkin.text import day_text
from loadkin.times import DAY, MIN_HISTORY_HOURS

Failures = dict[str, list[list[Any]]]
"""By expectation, who failed it: `[meter_id, carrier, rows]` or `[site_id, rows]`."""

_Rule = tuple[str, str, float | None, float | None]
"""An expectation's name, a column, and the least and the most that it may hold."""

WarningEnds = Mapping[tuple[str, str, str], pd.Timestamp]

_DATA_SOURCE = "loadkin"


def profiles_to_validate(profiles: pd.DataFrame) -> pd.DataFrame:
    """The profiles as the expectations see them.

    The lag is in whole days and hours are counted only up to enough, so that the passing of an hour changes nothing.
    A series that has ended is told that it is stale, and not also that it is late or short.
    """
    lag_hours, stale = profiles.lag_hours.to_numpy(float), profiles.stale.to_numpy(bool)
    figures = {
        "lag_days": np.ceil(lag_hours / 24),
        "unit_steps": (~profiles.unit_step_at.array.isna()).astype(int),
        **{name.replace("_text", "_warnings"): (profiles[name].to_numpy() != "") * 1 for name in WARNING_COLUMNS},
        "late_days": np.where(stale, np.nan, np.ceil((lag_hours - profiles.unused_hours.to_numpy()) / 24)),
        "usable_hours": np.where(stale, np.nan, np.minimum(profiles.usable_hours.to_numpy(), MIN_HISTORY_HOURS)),
    }
    return profiles.assign(**figures)


def ephemeral_context() -> Any:
    """Great Expectations in memory, with no project folder and no usage events. Importing it takes seconds."""
    gx = import_quickly("great_expectations")
    from great_expectations.data_context.types import base

    config = base.DataContextConfig(
        store_backend_defaults=base.InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        analytics_enabled=False,
        progress_bars=base.ProgressBarsConfig(globally=False),
    )
    return gx.get_context(mode="ephemeral", project_config=config)


def find_failures(frames: Mapping[str, pd.DataFrame], settings: QualitySettings, context: Any = None) -> Failures:
    """Checks each frame, named as in `Expected.frame`: through a context of Great Expectations, or else directly."""
    failures: Failures = {}
    for name, frame in frames.items():
        expected = [expected for expected in EXPECTED if expected.frame == name]
        rules = [
            (expectation.name, column, *bounds)
            for expectation in expected
            for column, bounds in expectation.bounds(settings).items()
        ]
        failed = {expectation.name: np.zeros(len(frame), bool) for expectation in expected}
        if len(frame):
            unexpected = _out_of_bounds(frame, rules) if context is None else _validated(context, name, frame, rules)
            for check, rows in unexpected:
                failed[check][rows] = True
        owners = ["site_id"] if "site_id" in frame else SERIES
        for check, rows in failed.items():
            counts = Counter(zip(*(frame[owner].array[rows] for owner in owners), strict=True)) if rows.any() else {}
            failures[check] = [[*owner, count] for owner, count in sorted(counts.items())]
    return failures


def _out_of_bounds(frame: pd.DataFrame, rules: Sequence[_Rule]) -> Iterator[tuple[str, np.ndarray]]:
    for check, column, least, most in rules:
        values = np.asarray(frame[column].array, float)
        yield check, (values < (-np.inf if least is None else least)) | (values > (np.inf if most is None else most))


def _validated(context: Any, name: str, frame: pd.DataFrame, rules: Sequence[_Rule]) -> Iterator[tuple[str, Any]]:
    import great_expectations as gx

    expectations = [
        gx.expectations.ExpectColumnValuesToBeBetween(
            column=column, min_value=least, max_value=most, meta={"name": check}
        )
        for check, column, least, most in rules
    ]
    figures = frame[[expectation.column for expectation in expectations]].astype(float).reset_index(drop=True)
    source = context.data_sources.add_or_update_pandas(_DATA_SOURCE)
    batches = source.add_dataframe_asset(name).add_batch_definition_whole_dataframe(name)
    validation = batches.get_batch({"dataframe": figures}).validate(
        gx.ExpectationSuite(name, expectations),
        result_format={"result_format": "COMPLETE", "return_unexpected_index_query": False},
    )
    for result in validation.results:
        yield result.expectation_config.meta["name"], result.result["unexpected_index_list"]


def expectation_rows(failures: Failures) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "suite": expected.suite,
            "name": expected.name,
            "description": expected.description,
            "failure": expected.failure,
            "remedy": expected.remedy,
            "passed": not failures[expected.name],
            "failed_rows": sum(failure[-1] for failure in failures[expected.name]),
            "failed_ids": sorted({failure[0] for failure in failures[expected.name]}),
        }
        for expected in EXPECTED
    )


def warning_ends(
    judged: pd.DataFrame, faults: pd.DataFrame, anomalies: pd.DataFrame, settings: QualitySettings
) -> WarningEnds:
    """Returns when the last fault of each kind will have ceased to count, by meter, carrier and kind."""
    false_readings = anomalies[anomalies.used.eq(False)].assign(kind="false")
    ends = pd.concat([faults, false_readings[faults.columns]]).groupby([*SERIES, "kind"]).end.max()
    steps = judged.assign(kind="unit step").set_index([*SERIES, "kind"]).unit_step_at.dropna()
    window = settings.window_days * DAY
    aged = {key: end + (WARNED_AFTER_THE_END if key[-1] == "zero" else window) for key, end in ends.items()}
    return aged | (steps + UNIT_STEP_COUNTS_FOR).to_dict()


def give_verdicts(judged: pd.DataFrame, failures: Failures, ends: WarningEnds) -> pd.DataFrame:
    """Each series gets the worst verdict among the expectations that it failed, and their reasons, worst first."""
    with_verdict = [expected for expected in EXPECTED if expected.reason]
    with_verdict.sort(key=lambda expected: -VERDICTS.index(expected.verdict))
    failed = {(expected.name, *failure[:2]) for expected in with_verdict for failure in failures[expected.name]}
    verdicts, reasons, doubts = [], [], []
    failing = {failure[1:] for failure in failed}
    told = [key in failing for key in keys_of(judged)]
    profiles = iter(judged[told].to_dict("records") if failing else ())
    for key, is_told in zip(keys_of(judged), told, strict=True):
        profile = next(profiles) if is_told else {}
        unmet = [expectation for expectation in with_verdict if (expectation.name, *key) in failed]
        verdicts.append(unmet[0].verdict if unmet else VERDICTS[0])
        reasons.append([_reason(expectation, profile, ends) for expectation in unmet])
        doubts.append([reason for expectation, reason in zip(unmet, reasons[-1], strict=True) if expectation.warns])
    return judged.assign(verdict=verdicts, reasons=reasons, doubts=doubts)


def _reason(expected: Expected, profile: Mapping[str, Any], ends: WarningEnds) -> str:
    keys = [(profile["meter_id"], profile["carrier"], kind) for kind in expected.ages_with]
    end = max((ends[key] for key in keys if key in ends), default=None)
    ending = "" if end is None else f" If there is no more of this, the warning ends by {day_text(end.ceil('D'))}."
    return expected.reason.format_map(profile) + ending
