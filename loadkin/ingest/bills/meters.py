"""The `billed_meters` table: the series that have bills or an annual figure."""

import json
import re
from collections.abc import Collection, Mapping

import pandas as pd
import pyarrow as pa

from loadkin.features.register import plain_title
from loadkin.ingest.bills.checks import gaps_and_overlaps
from loadkin.ingest.meters import WeatherSites, describe_meter
from loadkin.ingest.tables.heading import read_heading
from loadkin.schemas.bills import BILLED_METERS
from loadkin.schemas.source import REGISTER_FIELDS
from loadkin.schemas.table import SERIES, SeriesKey, keys_of
from loadkin.settings import Settings
from loadkin.text import some_names

# One separator before three digits may be a decimal mark or stand for thousands. A comma is taken for the latter,
# and a point is refused.
_THOUSANDS = re.compile(r"\d{1,3}([, ']\d{3})+(\.\d+)?")
_PLAIN = re.compile(r"(?!\d{1,2}\.\d{3}$)\d+(\.\d+|,\d{1,2})?([eE]\+?\d\d?)?")


def describe_billed(
    bills: pd.DataFrame,
    meters: pd.DataFrame,
    register: Mapping[str, dict],
    sites: WeatherSites,
    settings: Settings,
    elsewhere: Collection[str] = (),
) -> tuple[pa.Table, list[str]]:
    """Describes the billed meters from rows of `bills` and of `meters`.

    Also returns a note on the annual figures that cannot be read. The meters in `elsewhere` have readings that are not
    in `meters`, so an annual figure alone does not make them billed meters.
    """
    carriers: dict[str, list[str]] = {}
    billed = list(dict.fromkeys(keys_of(bills)))
    for meter_id, carrier in (*keys_of(meters), *billed):
        carriers.setdefault(meter_id, []).append(carrier)
    annual, unread = _annual_figures(register, carriers)
    keys = {*billed, *(key for key in annual if key[0] in carriers or key[0] not in elsewhere)}
    places, faults, rows = meters.drop_duplicates("meter_id").set_index("meter_id"), gaps_and_overlaps(bills), []
    for key in sorted(keys):
        if key[0] in settings.meters and settings.meters[key[0]].retired:
            continue
        row = describe_meter(key[0], register.get(key[0], {}), None, False, sites, settings)
        if key[0] in places.index:  # Its readings' files may have settled its zone and its site.
            place = places.loc[key[0], list(REGISTER_FIELDS)]
            row |= place.astype(object).where(place.notna(), None).to_dict() | {"warnings": []}
        row["warnings"] += [faults[key]] if key in faults else []
        rows.append(row | dict(zip(SERIES, key, strict=True)) | {"annual_kwh": annual.get(key)})
    notes = [f"The annual_kwh of {some_names(unread)} is left out. Write it as a plain number, such as 12500."]
    return pa.Table.from_pylist(rows, BILLED_METERS.schema), notes * bool(unread)


def _annual_figures(
    register: Mapping[str, dict], carriers: Mapping[str, list[str]]
) -> tuple[dict[SeriesKey, float], list[str]]:
    """Returns each series' annual kWh, and the meters whose figure cannot be read.

    A figure is for the register's `carrier`, else for the meter's only carrier, else for electricity.
    """
    figures, unread = {}, []
    for meter_id, row in register.items():
        if "annual" not in (labels := row.get("labels", "")).casefold():
            continue
        values = {plain_title(title): text for title, text in json.loads(labels).items()}
        if (text := re.sub(r"(?i)\s*kwh$", "", values.get("annualkwh", "")).strip()) == "":
            continue
        if _THOUSANDS.fullmatch(text):
            text = re.sub("[, ']", "", text)
        elif not _PLAIN.fullmatch(text):
            unread.append(meter_id)
            continue
        known = set(carriers.get(meter_id, ()))
        carrier = read_heading(values.get("carrier", "")).carrier or (min(known) if len(known) == 1 else "electricity")
        figures[meter_id, carrier] = float(text.replace(",", "."))
    return figures, unread
