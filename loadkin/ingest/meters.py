"""The `meters` table: each series with its zone, holidays and weather site settled."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cache
from operator import itemgetter
from statistics import mode

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadkin.ingest.spans import resumptions
from loadkin.ingest.strays import without_strays
from loadkin.schemas.source import METERS
from loadkin.schemas.table import SERIES, TEXT, arrow_column, keys_of
from loadkin.settings import Settings
from loadkin.settings.section import did_you_mean
from loadkin.text import day_text
from loadkin.times import DAY, LATE_AFTER_DAYS, clock_offset, hour_offsets

NO_ZONE = "It has no time zone, so its days are UTC days. Give one in the register or in loadkin.toml."
NO_VALUES = "All its values are missing. Check the meter and its export, or retire it in loadkin.toml."
NO_WEATHER = "There is no weather file, so it is forecast without weather."

_TIMES = ("first_reading_at", "last_reading_end", "first_load_at")
_EARTH_RADIUS_KM = 6371
_CLOCK_OFFSETS = (15, 30)  # Those of the zones whose hours are not those of UTC.
_FAR_SITE_KM = 100  # Beyond this, a station's temperature is a poor guide to the meter's.

Place = tuple[float, float]


@dataclass(frozen=True)
class WeatherSites:
    places: dict[str, Place | None]
    typical: frozenset[str]
    configured: Mapping[str, str] = field(default_factory=dict)
    """The site of each meter whose file holds weather beside its load."""
    private: frozenset[str] = frozenset()
    """The sites that only such files have. They serve other meters only if there is no other weather."""

    @classmethod
    def of(
        cls, files: Sequence[tuple[Mapping[str, Place | None], bool]], register: Mapping[str, dict]
    ) -> "WeatherSites":
        """Takes, for each weather file, its sites and whether it is a typical year.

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

    def with_own(self, configured: Mapping[str, str], general: set[str]) -> "WeatherSites":
        """Adds the weather that stands beside load. `general` are the sites of the files that hold weather alone."""
        return replace(self, configured=configured, private=frozenset(configured.values()) - general)

    def choose(
        self, meter: str, named: str | None, place: Place | None, simulated: bool
    ) -> tuple[str | None, str | None]:
        """The site of a meter, and any warning."""
        usable = {site: where for site, where in self.places.items() if simulated or site not in self.typical}
        if named in usable:
            return named, None
        hint = did_you_mean(named, list(usable)) if named else ""
        unserved = f'No weather file serves its site, "{named}", so it takes'
        if self.configured.get(meter) in usable:
            return self.configured[meter], named and f"{unserved} its own.{hint}"
        usable = {site: where for site, where in usable.items() if site not in self.private} or usable
        placed = {site: where for site, where in usable.items() if where}
        if placed and place:
            distances = _distances_km(place, np.array(list(placed.values())))
            site = list(placed)[int(distances.argmin())]
            if distances.min() <= _FAR_SITE_KM:
                return site, named and f"{unserved} the nearest.{hint}"
            if named is None:
                return site, f'The nearest weather site, "{site}", is {distances.min():,.0f} km away.'
        if named in self.typical or (self.typical and not usable):
            return None, "Its only weather is a typical year. Set typical_year = false for that file to use it."
        if named is not None:
            return named, f'No weather file has its site, "{named}", so it is forecast without weather.{hint}'
        if len(usable) == 1:
            return next(iter(usable)), None
        if usable:
            return None, f"It could be at any of {len(usable)} weather sites. Give its site_id in the register."
        return None, NO_WEATHER


def describe_meters(
    spans: pd.DataFrame,
    register: Mapping[str, dict],
    sites: WeatherSites,
    settings: Settings,
    empty: Iterable[str] = (),
) -> pa.Table:
    """Converts rows of `reading_spans`, oldest first, to rows of `meters`.

    `empty` are meters that were given no values.
    """
    retired = {meter for meter, meter_settings in settings.meters.items() if meter_settings.retired}
    spans, strays = without_strays(spans)
    series = _whole_spans(spans)
    file_zones = {span["meter_id"]: span["timezone"] for span in series if span["timezone"]}
    if (valueless := set(empty) - {span["meter_id"] for span in series}) and series:
        # Each gets a series that ends as it begins, so that it is listed and totals count it as missing.
        times = dict.fromkeys(_TIMES, min(span["first_reading_at"] for span in series))
        carrier = mode(sorted(span["carrier"] for span in series))
        blank = times | {"carrier": carrier, "simulated": False, "hour_offset_minutes": 0}
        series += [blank | {"meter_id": meter} for meter in valueless]
    resumed, rows = resumptions(spans, LATE_AFTER_DAYS * DAY), []
    for span in sorted((span for span in series if span["meter_id"] not in retired), key=itemgetter(*SERIES)):
        meter = span["meter_id"]
        row = span | describe_meter(
            meter, register.get(meter, {}), file_zones.get(meter), span["simulated"], sites, settings
        )
        row["first_load_at"], zeros = _leading_zeros(span["carrier"], span["first_reading_at"], span["first_load_at"])
        row["resumed_at"] = resumed.get((meter, span["carrier"]))
        row["warnings"] += filter(None, (strays.get((meter, span["carrier"])), zeros, NO_VALUES * (meter in valueless)))
        offset = span["hour_offset_minutes"]
        follows_a_clock = (
            offset in _CLOCK_OFFSETS if NO_ZONE in row["warnings"] else offset == clock_offset(row["timezone"])
        )
        row["hour_offset_minutes"] = offset if follows_a_clock else 0
        rows.append(row)
    return pa.Table.from_pylist(rows, METERS.schema)


def _whole_spans(spans: pd.DataFrame) -> list[dict]:
    """Returns one span for each series, in order, which reaches over all that the series has."""
    columns = {name: arrow_column(spans[name]) for name in (*SERIES, *_TIMES, "timezone", "simulated")}
    table = pa.table(columns | {"timezone": columns["timezone"].cast(TEXT), "hour_offset_minutes": hour_offsets(spans)})
    how = dict(zip(_TIMES, ("min", "max", "min"), strict=True)) | {"timezone": "last", "simulated": "max"}
    whole = table.group_by(SERIES, use_threads=False).aggregate(list(how.items()))
    whole = whole.rename_columns({f"{name}_{function}": name for name, function in how.items()})
    # The first readings decide, so that no later one can move the hours of an earlier forecast.
    latest_first = table.take(pc.sort_indices(table["first_reading_at"])[::-1])
    offsets = dict(zip(keys_of(latest_first), latest_first["hour_offset_minutes"].to_pylist(), strict=True))
    rows = sorted(whole.to_pylist(), key=itemgetter(*SERIES))
    return [row | {"hour_offset_minutes": offsets[row["meter_id"], row["carrier"]]} for row in rows]


def _leading_zeros(
    carrier: str, first_reading_at: datetime, first_load_at: datetime | None
) -> tuple[datetime | None, str | None]:
    """Returns where a series' leading zeros end, and a warning.

    Heating and cooling are off for whole seasons, so their zeros are readings.
    """
    if carrier in ("heating", "cooling") or (first_load_at and first_load_at - first_reading_at < DAY):
        return None, None
    if first_load_at is None:
        return None, "All its readings are zero, and so is its forecast. Check that the meter is connected."
    return first_load_at, (
        f"It read only zeros until {day_text(first_load_at)}, as before a sensor exists. "
        "Its history starts there, once a day of readings has followed."
    )


def describe_meter(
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
    country, subdivision, warning = _holiday_region(country, subdivision)
    return {
        "site_id": site,
        "timezone": zone or "UTC",
        "country": country,
        "subdivision": subdivision,
        "latitude": place and place[0],
        "longitude": place and place[1],
        "labels": row.get("labels", "{}"),
        "warnings": warnings + ([warning] if warning else []),
    }


@cache
def _holiday_region(country: str | None, subdivision: str | None) -> tuple[str | None, str | None, str | None]:
    if country is None:
        return None, None, subdivision and f'Its subdivision, "{subdivision}", needs a country.'
    import holidays.registry

    try:
        calendar = holidays.country_holidays(country)
    except (NotImplementedError, TypeError):
        names = {name.replace("_", " "): codes[1] for name, codes in holidays.registry.COUNTRIES.items()}
        hint = did_you_mean(country, names | {code: code for code in names.values()})
        return None, None, f'"{country}" is not a known ISO country code, such as "GB", so it has no holidays.{hint}'
    if subdivision is None:
        return country, None, None
    known = {code.upper(): code for code in calendar.subdivisions}
    known |= {name.upper(): code for name, code in calendar.subdivisions_aliases.items()}
    if code := known.get(subdivision.upper().removeprefix(f"{country}-")):
        return country, code, None
    hint = f" Use one of: {', '.join(calendar.subdivisions)}." if calendar.subdivisions else ""
    hint = did_you_mean(subdivision, known) or hint
    return country, None, f'"{subdivision}" is not a subdivision of {country}, so only national holidays count.{hint}'


def _distances_km(origin: Place, places: np.ndarray) -> np.ndarray:
    (lat, lon), (lats, lons) = np.radians(origin), np.radians(places).T
    haversine = np.sin((lats - lat) / 2) ** 2 + np.cos(lat) * np.cos(lats) * np.sin((lons - lon) / 2) ** 2
    return 2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(0, 1)))
