"""Ranks the donors of the series that are due, publishes the table, and fits the donors' weather sensitivity."""

import pandas as pd

from loadkin.code_version import code_version
from loadkin.fingerprint import digest, fingerprint
from loadkin.forecasting.donor_sensitivity import LEFT_OUT, fit_responses
from loadkin.forecasting.selection import distinct_donors
from loadkin.lake.lake import WHOLE
from loadkin.run import Run
from loadkin.schemas.quality import CLEAN_WEATHER
from loadkin.schemas.similarity import DONORS, WEATHER_RESPONSES
from loadkin.schemas.table import keys_of
from loadkin.similarity.donors import COMPARED_DAYS
from loadkin.similarity.search import DonorSearch, Ranking
from loadkin.stages.dataset import read_dataset
from loadkin.stages.due import Due
from loadkin.times import DAY

PUBLISHED_DONORS = "similarity/donors.parquet"
_A_MONTH = 31 * DAY  # A month that is still growing is no sign that past weather has come.


def rank_donors(run: Run) -> None:
    lake, due = run.lake, Due.of(run, DONORS, COMPARED_DAYS, (run.settings.donors, code_version(__name__)))
    if not due.nothing:
        _update_donors(due, DonorSearch.of(read_dataset(run), run.settings, run.workers))
    _update_responses(run, pd.Timestamp(due.kept["started"]), due.anew)
    content, published = lake.read_bytes(DONORS, WHOLE), lake.published(PUBLISHED_DONORS)
    if not lake.storage.exists(published) or lake.storage.checksum(published) != digest(content):
        lake.publish(PUBLISHED_DONORS, content)


def _update_donors(due: Due, search: DonorSearch) -> None:
    lake, young = due.run.lake, {(meter_id, carrier): hours for meter_id, carrier, hours in due.kept.get("young", [])}
    candidates = {(meter_id, carrier) for meter_id, carrier in due.kept.get("candidates", [])}
    earlier = Ranking(lake.read(DONORS, [] if due.anew else None), young, candidates)
    ranking = search.updated(earlier, due.drifted)
    changed = due.anew or ranking.ranked or len(ranking.donors) != len(earlier.donors)
    due.commit(
        lake.stage(DONORS, ranking.donors) if changed else lake.manifest(DONORS).parts[WHOLE],
        {"series": int((ranking.donors["rank"] == 1).sum()), "ranked": ranking.ranked},
        young=[(*key, hours) for key, hours in ranking.young.items()],
        candidates=sorted(ranking.candidates),
    )


def _update_responses(run: Run, started: pd.Timestamp, anew: bool) -> None:
    """Fits the donors' weather sensitivity.

    All are fitted when donors are ranked anew or past weather arrives, and otherwise only the new ones.
    """
    lake, days = run.lake, run.settings.training.history_days
    weather = lake.manifest(CLEAN_WEATHER).content(started - days * DAY, started - LEFT_OUT - _A_MONTH)
    basis, manifest = fingerprint(started, days, weather, code_version(__name__)), lake.manifest(WEATHER_RESPONSES)
    made_from = fingerprint(basis, lake.manifest(DONORS).content())
    standing = not anew and manifest.metadata.get("basis") == basis
    if standing and manifest.fingerprint == made_from:
        return
    stored, wanted = lake.read(WEATHER_RESPONSES, None if standing else []), distinct_donors(lake.read(DONORS))
    slopes = dict(zip(keys_of(stored), stored.slopes, strict=True))
    slopes |= fit_responses(read_dataset(run), wanted.difference(slopes), days, run.workers)
    rows = pd.DataFrame([(*key, slopes.get(key)) for key in sorted(wanted)], columns=WEATHER_RESPONSES.schema.names)
    lake.write(WEATHER_RESPONSES, rows, fingerprint=made_from, data_end=run.issue_time, metadata={"basis": basis})
