"""Matches the covariates to the meters, and says which of them are missing or go unused."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from loadkin.events.matching import Register
from loadkin.features.covariate_rows import EVERYONE, Audiences
from loadkin.features.dataset import CovariateTable, Dataset, Months
from loadkin.schemas.table import keys_of
from loadkin.settings.forecast import METHOD_NAMES
from loadkin.text import some_names
from loadkin.times import DAY, HOUR

Scope = Mapping[str, list[str]]
"""An `applies_to`: for some columns of the register, the values that a meter must have."""

_METHODS_WITH_COVARIATES = ("auto", "chronos", "ensemble", "lightgbm")
_RECENT = 28 * DAY  # A covariate that has no value in so long before the issue time is taken to lack a history.
_MOST_MISMATCHES = 5


def match_covariates(
    names: Collection[str], table: Months, months: Iterable[str], meters: pd.DataFrame
) -> CovariateTable:
    """`meters` must be the whole portfolio, since among a few meters a column of the register could pass for a note."""
    if not names:
        return CovariateTable()
    months, texts = sorted(months), {name: set[str]() for name in names}
    for month in months:
        for name, text in table.read(month, ["name", "applies_to"]).to_pandas().drop_duplicates().to_numpy():
            texts.get(name, set()).add(text)
    scopes: dict[str, Scope] = {text: json.loads(text) for text in sorted(set().union(*texts.values()))}
    register, keys = Register.of(meters), keys_of(meters)
    notes, unusable, problems = _unknown_columns(register, scopes, table, months)
    restrictions = {
        text: json.dumps({column: values for column, values in scope.items() if column not in notes}, sort_keys=True)
        for text, scope in scopes.items()
        if unusable.isdisjoint(scope)
    }
    numbers, by_series, mismatches = {"{}": EVERYONE}, {}, []  # type: ignore[var-annotated]
    for restriction in sorted(set(restrictions.values()) - {"{}"}, key=_narrowness):
        rows, missing = register.match(json.loads(restriction))
        mismatches += missing
        numbers[restriction] = EVERYONE if rows is None else len(numbers)
        for row in () if rows is None else rows.tolist():
            by_series.setdefault(keys[row], []).append(numbers[restriction])
    problems += [f"Some rows of the covariates match no meter. {text}" for text in mismatches[:_MOST_MISMATCHES]]
    by_name = {
        name: {text: numbers[restrictions[text]] for text in sorted(texts[name]) if text in restrictions}
        for name in names
    }
    return CovariateTable(table, Audiences(by_name, by_series), tuple(problems))


def covariate_notes(dataset: Dataset, methods: Iterable[str], hours: int | None = None) -> list[str]:
    """Says what is wrong with the covariates of a forecast so many hours ahead, by default the dataset's horizon."""
    notes, hours = matching_notes(dataset.covariates, methods), hours or dataset.horizon_hours
    for name, known in known_hours(dataset, hours).items():
        if len(short := known[known.ahead < hours]):
            most = int(short.ahead.max())
            extent = (
                f"is known for only {most} of the {hours} hours ahead" if most else "is missing for the hours ahead"
            )
            outcome = "its usual values stand in for the rest" if most else "they are forecast without it"
            notes.append(
                f'The covariate "{name}" {extent}. For {some_names(short.meter_id)}, {outcome}. '
                "Give values to the end of the horizon, issued no later than the issue time."
            )
        if len(new := known[(known.past == 0) & (known.ahead > 0)]):
            notes.append(
                f'The covariate "{name}" has no recent values before the issue time. Give its past values too, since '
                f"its effect on {some_names(new.meter_id)} is learnt from them."
            )
    return notes


def matching_notes(covariates: CovariateTable, methods: Iterable[str]) -> list[str]:
    """Says what is wrong with the covariates whatever the issue time."""
    notes, by_name = list(covariates.problems), covariates.audiences.by_name
    notes += [
        f'The covariate "{name}" is missing, so the forecast does without it. '
        "Give a numeric column of that name, with a timestamp."
        for name, audiences in by_name.items()
        if not audiences
    ]
    if by_name and (others := set(methods).intersection(METHOD_NAMES).difference(_METHODS_WITH_COVARIATES)):
        notes.append(
            f"The covariates are ignored by {some_names(others)}. "
            f"The methods that use them are {some_names(_METHODS_WITH_COVARIATES)}."
        )
    return notes


def known_hours(dataset: Dataset, hours: int) -> dict[str, pd.DataFrame]:
    """Returns, for each covariate, the series that it concerns, with the hours known in the recent
    `past` and `ahead`.
    """
    if not dataset.covariates.audiences.by_name:
        return {}
    time, pieces = dataset.issue_time, {}  # type: ignore[var-annotated]
    times, now = pd.date_range(time - _RECENT, time + hours * HOUR, freq="h", inclusive="left"), _RECENT // HOUR
    for shard in dataset.by_shard():
        series, audiences = shard.begun(), shard.covariates.audiences
        rows = shard.covariates.read(series, times[0], times[-1])
        for name, covariate in rows.at(time, series, times).items():
            numbers = set(audiences.by_name[name].values())
            concerned = np.array([not numbers.isdisjoint(audiences.of(key)) for key in keys_of(series)], bool)
            past, ahead = (part.sum(axis=1) for part in np.split(np.isfinite(covariate.values), [now], axis=1))
            counts = series[["meter_id"]].assign(past=past[covariate.rows], ahead=ahead[covariate.rows])
            pieces.setdefault(name, []).append(counts[concerned])
    return {name: pd.concat(counts) for name, counts in pieces.items()}


def names_missing_ahead(dataset: Dataset, forecast: pd.DataFrame) -> Iterator[str]:
    """Yields the covariates that some hour of these rows of `forecasts` had to do without."""
    if dataset.covariates.audiences.by_name and len(forecast):
        time, meters = forecast.issued_at.iloc[0], dataset.meters
        hours = (forecast.interval_start.max() - time) // HOUR + 1
        served = replace(dataset, meters=meters[meters.meter_id.isin(forecast.meter_id)])
        known = known_hours(replace(served, issue_time=time), hours)
        yield from (name for name, counts in known.items() if (counts.ahead < hours).any())


def _narrowness(restriction: str) -> tuple[bool, int, int, str]:
    scope = json.loads(restriction)
    return "meter_id" in scope, len(scope), -sum(map(len, scope.values())), restriction


def _unknown_columns(
    register: Register, scopes: Mapping[str, Scope], table: Months, months: list[str]
) -> tuple[set[str], set[str], list[str]]:
    """Of the columns that the register lacks, returns those that are notes, those that are not, and what to tell."""
    values: dict[str, set[str]] = {}
    for scope in scopes.values():
        for column in filter(register.lacks, scope):
            values.setdefault(column, set()).update(scope[column])
    notes, unusable, problems = set(), set(), []
    for column in sorted(values):
        meant = register.probably_meant(column, values[column])
        if meant or _tells_rows_apart(column, values.keys(), scopes, table, months):
            unusable.add(column)
            remedy = f'Did you mean "{meant}"?' if meant else "Add it to the register, or keep one row for each time."
            problems.append(f'The covariates with a column "{column}" are not used, as the register lacks it. {remedy}')
        else:
            notes.add(column)
            problems.append(
                f'The column "{column}" beside the covariates is ignored, as the register lacks it. '
                "To say whom a value concerns, name it meter_id, site_id or as a column of the register."
            )
    return notes, unusable, problems


def _tells_rows_apart(
    column: str, unknown: Collection[str], scopes: Mapping[str, Scope], table: Months, months: list[str]
) -> bool:
    """Whether most times would have several values without the unknown columns, as with prices for several zones."""
    rest = {
        text: repr({name: values for name, values in scope.items() if name not in unknown})
        for text, scope in scopes.items()
        if column in scope
    }
    clashes = count = 0
    for month in months:
        rows = table.read(month).to_pandas().astype({"applies_to": str}).drop(columns="value").drop_duplicates()
        rows = rows.assign(applies_to=rows.applies_to.map(rest)).dropna(subset="applies_to")
        clashes, count = clashes + rows.duplicated(keep=False).sum(), count + len(rows)
    return bool(2 * clashes > count)
