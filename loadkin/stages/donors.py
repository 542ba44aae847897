"""Ranks the donors of the series that are due, publishes the table, and fits what the donors lend."""

import logging

import numpy as np
import pandas as pd

from loadkin.code_version import code_version
from loadkin.fingerprint import digest, fingerprint
from loadkin.forecasting.lending import LEFT_OUT, fit_responses
from loadkin.forecasting.selection import lenders
from loadkin.lake.lake import WHOLE
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.similarity import DONORS, WEATHER_RESPONSES
from loadkin.schemas.table import SERIES, keys_of, series_rows
from loadkin.similarity.donors import COMPARED_DAYS, outdated_series
from loadkin.similarity.search import DonorSearch
from loadkin.stages.dataset import read_dataset
from loadkin.stages.due import Due
from loadkin.times import DAY

log = logging.getLogger(__name__)

PUBLISHED_DONORS = "similarity/donors.parquet"
_A_MONTH = 31 * DAY  # A month that is still growing is no sign that past weather has come.
_GROWTH = 1.25  # A young series is ranked again when it has this many times the hours that it was ranked on.


def rank_donors(run: Run) -> None:
    lake, due = run.lake, Due.of(run, DONORS, COMPARED_DAYS, (run.settings.donors, code_version(__name__)))
    if not due.nothing:
        _update_donors(due, DonorSearch.of(read_dataset(run), run.settings, run.workers))
    _update_responses(run, pd.Timestamp(due.kept["started"]), due.anew)
    content, published = lake.read_bytes(DONORS, WHOLE), lake.published(PUBLISHED_DONORS)
    if not lake.storage.exists(published) or lake.storage.checksum(published) != digest(content):
        lake.publish(PUBLISHED_DONORS, content)


def _update_donors(due: Due, search: DonorSearch) -> None:
    lake, series, keys = due.run.lake, search.series, keys_of(search.series)
    donors, hours = lake.read(DONORS, [] if due.anew else None), series.hours.to_numpy()
    young = {(meter_id, carrier): then for meter_id, carrier, then in due.kept.get("young", [])}
    ranked_on = np.array([young.get(key, now) for key, now in zip(keys, hours.tolist(), strict=True)])
    drifted, forecastable = np.array([key in due.drifted for key in keys]), series.forecastable.to_numpy()
    outdated = forecastable & (drifted | (hours >= _GROWTH * ranked_on))
    outdated |= outdated_series(series, donors, due.run.settings.donors)
    candidates = {(meter_id, carrier) for meter_id, carrier in due.kept.get("candidates", [])}
    standing = np.append(forecastable & ~outdated, False)[series_rows(series, donors)]
    if outdated.any():
        log.info("Ranking the donors of %s series.", f"{outdated.sum():,}")
        candidates = search.candidates(candidates)
        ranked = pd.concat([donors[standing], search.donors(outdated, candidates)])
        part = lake.stage(DONORS, donors := ranked.sort_values([*SERIES, "rank"]))
    elif due.anew or not standing.all():
        part = lake.stage(DONORS, donors := donors[standing])
    else:
        part = lake.manifest(DONORS).parts[WHOLE]
    ranked_on[outdated] = hours[outdated]
    can_grow = np.flatnonzero(forecastable & (_GROWTH * ranked_on <= COMPARED_DAYS * 24))
    metadata = {"series": int((donors["rank"] == 1).sum()), "ranked": int(outdated.sum())}
    due.commit(
        part, metadata, young=[(*keys[row], int(ranked_on[row])) for row in can_grow], candidates=sorted(candidates)
    )


def _update_responses(run: Run, started: pd.Timestamp, anew: bool) -> None:
    """All are fitted when the donors are ranked anew or past weather arrives, and in between only the new donors'."""
    lake, days = run.lake, run.settings.training.history_days
    weather = lake.manifest(CLEAN_WEATHER).content(started - days * DAY, started - LEFT_OUT - _A_MONTH)
    basis, manifest = fingerprint(started, days, weather, code_version(__name__)), lake.manifest(WEATHER_RESPONSES)
    made_from = fingerprint(basis, lake.manifest(DONORS).content())
    standing = not anew and manifest.metadata.get("basis") == basis
    if standing and manifest.fingerprint == made_from:
        return
    stored, wanted = lake.read(WEATHER_RESPONSES, None if standing else []), lenders(lake.read(DONORS))
    slopes = dict(zip(keys_of(stored), stored.slopes, strict=True))
    slopes |= fit_responses(read_dataset(run), wanted.difference(slopes), days, run.workers)
    rows = pd.DataFrame([(*key, slopes.get(key)) for key in sorted(wanted)], columns=WEATHER_RESPONSES.schema.names)
    lake.write(WEATHER_RESPONSES, rows, fingerprint=made_from, data_end=run.issue_time, metadata={"basis": basis})
