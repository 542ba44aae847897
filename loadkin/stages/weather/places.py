"""The places whose weather is fetched."""

from dataclasses import dataclass

import pandas as pd

from loadkin.ingest.names import INBOX
from loadkin.run import Run
from loadkin.stages.ingest.ledger import Ledger

FOLDER = f"{INBOX}/open-meteo"
_COORDINATES = ["latitude", "longitude"]
_DECIMALS = 1  # Meters share a place of about 10 km, the grid of the archive. Nor is any address given away.
_NEAR_DEGREES = 1.0  # About 100 km. Further from the user's station, a meter is better served by its own place.


@dataclass(frozen=True)
class Place:
    site_id: str
    latitude: float
    longitude: float
    first_reading_at: pd.Timestamp
    has_user_files: bool
    """The user's weather files serve it, so it needs only forecasts."""


def places_of(run: Run) -> list[Place]:
    meters = run.meters.dropna(subset=_COORDINATES)
    meters = meters.assign(**{name: _rounded(meters[name]) for name in _COORDINATES})
    ledger = Ledger.load(run.lake)
    register = ledger.register(run.settings)
    user_sites = {
        site: where
        for entry in ledger.in_force(run.settings)
        if not entry.artificial and not entry.path.startswith(FOLDER + "/")
        for site, where in entry.sites.items()
    }
    places, served = [], pd.Index([])
    for site_id, group in meters[meters.site_id.isin(user_sites)].groupby("site_id"):
        named = group.meter_id.map(lambda meter_id: register.get(meter_id, {}).get("site_id")) == site_id
        where = user_sites[str(site_id)] or (group[named] if named.any() else group)[_COORDINATES].median()
        centre = _rounded(pd.Series(where, _COORDINATES))
        near = group[named | ((group[_COORDINATES] - centre).abs().max(axis=1) <= _NEAR_DEGREES)]
        if len(near):
            places.append(Place(str(site_id), centre.latitude, centre.longitude, near.first_reading_at.min(), True))
            served = served.union(near.index)
    for (north, east), first in meters.drop(served).groupby(_COORDINATES).first_reading_at.min().items():
        places.append(Place(f"open-meteo {north} {east}", north, east, first, False))
    return places


def _rounded(degrees: pd.Series) -> pd.Series:
    return degrees.round(_DECIMALS) + 0.0  # Adding zero turns -0.0 into 0.0.
