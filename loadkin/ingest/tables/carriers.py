"""Settles the carrier of channels that name none, and gives each carrier the unit that the settings have for it."""

from dataclasses import replace

from loadkin.ingest.source import Source, listed
from loadkin.ingest.tables.channels import Channel
from loadkin.ingest.tables.heading import read_heading
from loadkin.ingest.tables.numbers import unit_in_cells
from loadkin.ingest.tables.table import RawTable
from loadkin.ingest.tables.units import UNITS, Unit

_ELECTRICITY, _GAS = "electricity", "gas"
_MAX_COLUMNS = 40  # A table with more has a column a meter, and none that describes the others.


def with_carriers_and_units(channels: list[Channel], table: RawTable, source: Source) -> list[Channel]:
    settled = [replace(each, carrier=each.carrier or _carrier_of_unit(each, source)) for each in channels]
    unnamed = any(
        not each.carrier and settled_channel.carrier == _ELECTRICITY
        for each, settled_channel in zip(channels, settled, strict=True)
    )
    if unnamed and (sign := _sign_of_gas(channels, table, source)):
        ambiguity = f"{sign}, so it may hold gas and not electricity."
        if not source.read_before:
            raise source.question(ambiguity, carrier=(_GAS, _ELECTRICITY, "heating", "cooling"))
        source.assume(f"It stays electricity, but {ambiguity} If it does, set carrier.")
    units = _units_by_setting(settled, source)
    return [replace(each, unit=units.get(each.carrier, each.unit)) for each in settled]


def _carrier_of_unit(channel: Channel, source: Source) -> str:
    """A setting may correct the size of a unit, but a column in therms or cubic metres still holds gas."""
    written = channel.unit or unit_in_cells(channel.column)
    unit = UNITS.get(source.options.unit or "") or written
    if written and written.carrier not in (None, _ELECTRICITY):
        unit = written
    if unit and unit.carrier is None:
        raise source.question(f"{channel.column} does not say what it measures.", carrier=(_GAS, "heating", "cooling"))
    return (unit and unit.carrier) or _ELECTRICITY


def _sign_of_gas(channels: list[Channel], table: RawTable, source: Source) -> str | None:
    """Returns what suggests gas anywhere in the file, or None. It returns None too if a channel is known to be gas."""
    unnamed = [channel for channel in channels if not channel.carrier]
    in_energy = {channel.meter for channel in unnamed if not _is_volume(channel.unit)}
    for channel in unnamed:
        if _is_volume(channel.unit) and channel.meter in in_energy:
            return f"{channel.column} gives a volume for the same meter"
    if any(channel.carrier == _GAS or (channel.unit and channel.unit.carrier == _GAS) for channel in channels):
        return None
    texts = [source.path, source.member, source.sheet, *(cell for row in table.preamble for cell in row[:20])]
    for column in table.columns if len(table.columns) <= _MAX_COLUMNS else ():
        heading, cells = column.heading, set(column.cells.sample)
        if heading.says("calorific") or (
            _is_volume(heading.unit) and not (heading.name or heading.carrier or heading.is_not_load)
        ):
            return f"it has {column}"
        if cells and all(read_heading(text).says(_GAS) for text in cells):
            texts.append(min(cells))
    headings = [read_heading(text) for text in texts if text]
    if any(heading.says(_ELECTRICITY) for heading in headings):
        return None
    return next((f'it says "{heading.text[:60]}"' for heading in headings if heading.says(_GAS, "calorific")), None)


def _is_volume(unit: Unit | None) -> bool:
    return unit is not None and unit.kind == "volume"


def _units_by_setting(channels: list[Channel], source: Source) -> dict[str, Unit]:
    """Where only some carriers lack a unit in the file, `unit` is meant for those."""
    options = source.options
    units: dict[str, Unit] = {carrier: UNITS[name] for carrier, name in options.carrier_units.items()}
    if options.unit is None:
        return units
    unit, rest = UNITS[options.unit], [channel for channel in channels if channel.carrier not in units]
    lacking = [channel for channel in rest if channel.unit is None or channel.unit.is_partial]
    carriers = sorted({channel.carrier for channel in lacking or rest})
    if len(carriers) > 1 and _GAS in carriers and options.kwh_per_m3 and not _is_volume(unit):
        source.assume("Gas is taken to be in m3, since kwh_per_m3 is set.", carrier_units={_GAS: "m3"})
        units[_GAS] = UNITS["m3"]
    elif len(carriers) > 1 and _GAS in carriers and not source.read_before:
        others = {carrier: "kWh" for carrier in carriers if _is_volume(unit)}
        raise source.question(
            f"it holds {listed(carriers)}, and gas is often metered in another unit than the rest.\n"
            "Give the unit of the gas, and for a volume also its calorific value.",
            carrier_units=tuple(
                {**options.carrier_units, **others, _GAS: name} for name in ("m3", "kWh", "therm", "ccf")
            ),
            **({} if options.kwh_per_m3 else {"kwh_per_m3": (11.2, 9.77)}),
        )
    elif len(carriers) > 1:
        source.assume(
            f"The unit {unit.name} is taken for all of {listed(carriers)}. If they differ, set carrier_units."
        )
    return dict.fromkeys(carriers, unit) | units
