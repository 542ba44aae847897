"""Ranks the donors of the series that are due, publishes the table, and fits what the donors lend."""

import logging

import numpy as np
import pandas as pd

from loadkin.code_version import code_version
from loadkin.features.portfolio import Portfolio
from loadkin.fingerprint import fingerprint
from loadkin.forecasting.lending import LEFT_OUT, fit_responses
from loadkin.forecasting.selection import keys_of, lenders
from loadkin.lake.lake import WHOLE
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.similarity import DONORS, WEATHER_RESPONSES
from loadkin.schemas.table import SERIES
from loadkin.similarity.donors import COMPARED_DAYS, donor_table, outdated_rows
from loadkin.stages.dataset import read_dataset
from loadkin.stages.due import Due
from loadkin.times import DAY

log = logging.getLogger(__name__)

PUBLISHED_DONORS = "similarity/donors.parquet"
_A_MONTH = 31 * DAY  # A month that is still growing is no sign that past weather has come.
_GROWTH = 1.25  # A young series is ranked again when it has this many times the hours that it was ranked on.


def rank_donors(run: Run) -> None:
    due = Due.of(run, DONORS, COMPARED_DAYS, (run.settings.donors, code_version(__name__)))
    if not due.nothing:
        _update_donors(due, read_dataset(run).history(COMPARED_DAYS).at(run.issue_time))
    _update_responses(run, pd.Timestamp(due.kept["started"]), due.anew)
    content, published = run.lake.read_bytes(DONORS, WHOLE), run.lake.published(PUBLISHED_DONORS)
    if not run.lake.storage.exists(published) or run.lake.storage.read(published) != content:
        run.lake.publish(PUBLISHED_DONORS, content)


def _update_donors(due: Due, portfolio: Portfolio) -> None:
    settings = due.run.settings
    donors = due.run.lake.read(DONORS, [] if due.anew else None)
    hours = np.isfinite(portfolio.load).sum(axis=1)
    ranked_on = hours.copy()
    for meter_id, carrier, then in due.kept.get("young", []):
        if (meter_id, carrier) in portfolio.rows:
            ranked_on[portfolio.rows[meter_id, carrier]] = then
    drifted = np.array([key in due.drifted for key in portfolio.keys])
    outdated = portfolio.forecastable & (drifted | (hours >= _GROWTH * ranked_on))
    outdated[outdated_rows(portfolio, donors, settings.donors)] = True
    if outdated.any():
        log.info("Ranking the donors of %d series.", outdated.sum())
    standing = portfolio.series[SERIES][portfolio.forecastable & ~outdated]
    donors = pd.concat([donors.merge(standing), donor_table(portfolio, np.flatnonzero(outdated), settings)])
    ranked_on[outdated] = hours[outdated]
    can_grow = np.flatnonzero(portfolio.forecastable & (_GROWTH * ranked_on <= COMPARED_DAYS * 24))
    metadata = {"series": len(donors.drop_duplicates(SERIES)), "ranked": int(outdated.sum())}
    young = [(*portfolio.keys[row], int(ranked_on[row])) for row in can_grow]
    due.write(donors.sort_values([*SERIES, "rank"]), metadata, young=young)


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
