"""A lake's clean tables, as the core takes them."""

from dataclasses import replace

from loadkin.features.dataset import PROFILE_COLUMNS, Dataset, MonthsInMemory
from loadkin.lake.datasets import StoredMonths, stored_covariates
from loadkin.quality.zeros import since_first_load
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_LOAD, CLEAN_WEATHER, METER_PROFILES


def unvalidated_dataset(run: Run, *, with_weather: bool = True) -> Dataset:
    load = StoredMonths(run.lake.snapshot(CLEAN_LOAD))
    weather = StoredMonths(run.lake.snapshot(CLEAN_WEATHER)) if with_weather else MonthsInMemory(CLEAN_WEATHER)
    meters = since_first_load(run.meters, run.issue_time)
    return Dataset(meters, load, weather, run.issue_time, run.horizon_hours, shards=run.shards)


def read_dataset(run: Run, *, with_weather: bool = True) -> Dataset:
    profiles = run.lake.read(METER_PROFILES, columns=PROFILE_COLUMNS)
    return replace(unvalidated_dataset(run, with_weather=with_weather), profiles=profiles)


def with_covariates(dataset: Dataset, run: Run) -> Dataset:
    return replace(dataset, covariates=stored_covariates(run.lake, run.settings.forecast.covariates, run.meters))


def dataset_for_methods(run: Run) -> Dataset:
    """Returns the dataset with its covariates, which the methods and the search for anomalies read."""
    return with_covariates(read_dataset(run), run)
