"""The `meters` table: each series with its zone, holidays and weather site settled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.schemas.source import METERS
from loadkin.schemas.table import SERIES, TIME
from loadkin.settings import Settings

NO_ZONE = "It has no time zone, so its days are UTC days. Give one in the register or in loadkin.toml."
NO_WEATHER = "There is no weather file, so it is forecast without weather."

_EARTH_RADIUS_KM = 6371
_FAR_SITE_KM = 100  # Beyond this, a station's temperature is a poor guide to the meter's.

Place = tuple[float, float]


@dataclass(frozen=True)
class WeatherSites:
    places: dict[str, Place | None]
    typical: frozenset[str]
    own: Mapping[str, str] = field(default_factory=dict)
    """The site of each meter whose file holds weather beside its load."""
    private: frozenset[str] = frozenset()
    """The sites that only such files have. They serve other meters only if there is no other weather."""

    @classmethod
    def of(
        cls, files: Sequence[tuple[Mapping[str, Place | None], bool]], register: Mapping[str, dict]
    ) -> "WeatherSites":
        """From the sites of each weather file, and whether it is a typical year.

        A site whose files give no coordinates lies where the register puts one of its meters.
        """
        places: dict[str, Place | None] = {}
        for sites, _ in files:
            places |= {site: place or places.get(site) for site, place in sites.items()}
        for row in register.values():
            if row.get("site_id") in places and "latitude" in row and "longitude" in row:
                places[row["site_id"]] = places[row["site_id"]] or (row["latitude"], row["longitude"])
        observed = {site for sites, typical in files if not typical for site in sites}
        return cls(places, frozenset(places.keys() - observed))

    def with_own(self, own: Mapping[str, str], general: set[str]) -> "WeatherSites":
        """`general` are the sites of the files that hold weather alone."""
        return replace(self, own=own, private=frozenset(own.values()) - general)

    def choose(
        self, meter: str, named: str | None, place: Place | None, simulated: bool
    ) -> tuple[str | None, str | None]:
        """The site of a meter, and any warning."""
        usable = {site: where for site, where in self.places.items() if simulated or site not in self.typical}
        if named in usable:
            return named, None
        if self.own.get(meter) in usable:
            return self.own[meter], named and f'No weather file serves its site, "{named}", so it takes its own.'
        usable = {site: where for site, where in usable.items() if site not in self.private} or usable
        placed = {site: where for site, where in usable.items() if where}
        if placed and place:
            distances = _distances_km(place, np.array(list(placed.values())))
            site = list(placed)[int(distances.argmin())]
            if distances.min() <= _FAR_SITE_KM:
                return site, named and f'No weather file serves its site, "{named}", so it takes the nearest.'
            if named is None:
                return site, f'The nearest weather site, "{site}", is {distances.min():,.0f} km away.'
        if named in self.typical or (self.typical and not usable):
            return None, "Its only weather is a typical year. Set typical_year = false for that file to use it."
        if named is not None:
            return named, f'No weather file has its site, "{named}", so it is forecast without weather.'
        if len(usable) == 1:
            return next(iter(usable)), None
        if usable:
            return None, f"It could be at any of {len(usable)} weather sites. Give its site_id in the register."
        return None, NO_WEATHER


def reading_spans(rows: pa.Table, timezone: str | None, simulated: bool) -> pd.DataFrame:
    """Where each series begins and ends in these rows of `meter_readings`, with what their file says of itself."""
    length = pc.round(pc.multiply(rows["interval_minutes"], 60e6)).cast(pa.int64())
    rows = rows.append_column("end", pc.add(rows["interval_start"].cast(pa.int64()), length).cast(TIME))
    spans = rows.group_by(SERIES).aggregate([("interval_start", "min"), ("end", "max")]).to_pandas()
    spans = spans.rename(columns={"interval_start_min": "first_reading_at", "end_max": "last_reading_end"})
    return spans.sort_values(SERIES).assign(timezone=timezone, simulated=simulated)


def describe_meters(
    spans: pd.DataFrame, register: Mapping[str, dict], sites: WeatherSites, settings: Settings
) -> pa.Table:
    """From rows of `reading_spans`, oldest first, to rows of `meters`."""
    series = spans.groupby(SERIES, as_index=False).agg(
        {"first_reading_at": "min", "last_reading_end": "max", "timezone": "last", "simulated": "max"}
    )
    retired = {meter for meter, own in settings.meters.items() if own.retired}
    file_zones = series.dropna(subset="timezone").set_index("meter_id").timezone.to_dict()
    rows = [
        span | _describe(meter, register.get(meter, {}), file_zones.get(meter), span["simulated"], sites, settings)
        for span in series.to_dict("records")
        if (meter := span["meter_id"]) not in retired
    ]
    return pa.Table.from_pylist(rows, METERS.schema)


def _describe(
    meter: str, row: dict, file_zone: str | None, simulated: bool, sites: WeatherSites, settings: Settings
) -> dict:
    places = ((row.get("latitude"), row.get("longitude")), (settings.weather.latitude, settings.weather.longitude))
    place = next(((north, east) for north, east in places if north is not None and east is not None), None)
    site, site_warning = sites.choose(meter, row.get("site_id"), place, simulated)
    warnings = [site_warning] if site_warning else []
    zone = row.get("timezone") or file_zone or settings.timezone
    if zone is None:
        warnings.append(NO_ZONE)
    country = (row.get("country") or settings.country or "").upper() or None
    at_home = country == (settings.country or "").upper()
    subdivision = row.get("subdivision") or (settings.subdivision if at_home else None)
    country, subdivision, doubt = _holiday_region(country, subdivision)
    return {
        "site_id": site,
        "timezone": zone or "UTC",
        "country": country,
        "subdivision": subdivision,
        "latitude": place and place[0],
        "longitude": place and place[1],
        "labels": row.get("labels", "{}"),
        "warnings": warnings + ([doubt] if doubt else []),
    }


@cache
def _holiday_region(country: str | None, subdivision: str | None) -> tuple[str | None, str | None, str | None]:
    if country is None:
        return None, None, subdivision and f'Its subdivision, "{subdivision}", needs a country.'
    import holidays

    try:
        calendar = holidays.country_holidays(country)
    except (NotImplementedError, TypeError):
        return None, None, f'"{country}" is not a known ISO country code, such as "GB", so it has no holidays.'
    if subdivision is None:
        return country, None, None
    known = {code.upper(): code for code in calendar.subdivisions}
    known |= {name.upper(): code for name, code in calendar.subdivisions_aliases.items()}
    if code := known.get(subdivision.upper().removeprefix(f"{country}-")):
        return country, code, None
    hint = f" Use one of: {', '.join(calendar.subdivisions)}." if calendar.subdivisions else ""
    return country, None, f'"{subdivision}" is not a subdivision of {country}, so only national holidays count.{hint}'


def _distances_km(origin: Place, places: np.ndarray) -> np.ndarray:
    (lat, lon), (lats, lons) = np.radians(origin), np.radians(places).T
    haversine = np.sin((lats - lat) / 2) ** 2 + np.cos(lat) * np.cos(lats) * np.sin((lons - lon) / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(0, 1)))
