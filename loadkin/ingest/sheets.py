"""From one sheet of cells to its contents, by whichever reader fits."""

from functools import partial

from loadkin.errors import RefusedFileError
from loadkin.ingest.bills.columns import table_of_months
from loadkin.ingest.bills.table import read_bills
from loadkin.ingest.calendars.table import read_calendar
from loadkin.ingest.containers.sheet import Sheet
from loadkin.ingest.formats.conventions import with_convention
from loadkin.ingest.formats.ghcnh import read_ghcnh
from loadkin.ingest.formats.nem12 import read_nem12
from loadkin.ingest.formats.open_meteo import is_open_meteo, read_open_meteo
from loadkin.ingest.formats.register import read_register
from loadkin.ingest.formats.station_files import read_epw, read_isd_lite, read_meteostat_bulk, read_tmy3
from loadkin.ingest.issue_times import with_stated_issue_time
from loadkin.ingest.limits import TooCoarseError
from loadkin.ingest.source import Contents, OpenQuestionError, Source
from loadkin.ingest.tables.clashes import ask_about_clash
from loadkin.ingest.tables.covariate_table import has_covariate_header, with_covariates
from loadkin.ingest.tables.date_parts import with_whole_dates
from loadkin.ingest.tables.day_rows import as_long_table
from loadkin.ingest.tables.header import find_tables
from loadkin.ingest.tables.meter_table import read_meter_table
from loadkin.ingest.tables.roles import find_roles, nothing_to_read
from loadkin.ingest.tables.rows import with_kept_rows
from loadkin.ingest.tables.series import to_readings
from loadkin.ingest.tables.side_by_side import timeline_of, with_same_stamps, without_coarse_tables
from loadkin.ingest.tables.stacked import with_block_directions
from loadkin.ingest.tables.stamp_columns import with_stamps_in_rows
from loadkin.ingest.tables.table import RawTable
from loadkin.ingest.tables.timeline import find_timeline
from loadkin.ingest.tables.weather_beside_load import holds_load, says_load, with_weather
from loadkin.ingest.tables.weather_columns import find_weather_columns
from loadkin.ingest.tables.weather_table import read_weather_table

_FORMAT_READERS = (
    read_nem12,
    read_epw,
    read_tmy3,
    read_isd_lite,
    read_ghcnh,
    read_meteostat_bulk,
    read_calendar,
    read_register,
)


def read_sheet(sheet: Sheet, source: Source) -> list[Contents]:
    return [with_stated_issue_time(contents, source) for contents in _read_sheet(sheet, source)]


def _read_sheet(sheet: Sheet, source: Source) -> list[Contents]:
    for read in _FORMAT_READERS:
        if read is read_register and has_covariate_header(sheet, source):
            continue
        if contents := read(sheet, source):
            return [contents]
    tables_read, refusals = [], []
    whole = with_stamps_in_rows(sheet) or (None if source.options.time_format else table_of_months(sheet))
    for table in [whole] if whole else find_tables(sheet, source.options.time_format):
        try:
            tables_read += _read_table(table, source)
            table.report_columns(source)
        except OpenQuestionError:
            raise
        except RefusedFileError as error:
            source.findings.uses.clear()
            refusals.append((table, error))
    if not tables_read:
        raise (
            refusals[0][1] if refusals else RefusedFileError("it holds no rows of data.\nExport or download it again.")
        )
    for table, refusal in refusals:
        source.assume(f"Left out the table from row {table.row_number(0)} on: {str(refusal).splitlines()[0]}")
    return tables_read


def _read_table(table: RawTable, source: Source) -> list[Contents]:
    table = with_whole_dates(with_kept_rows(with_block_directions(table, source), source), source)
    if is_open_meteo(table) and not any(says_load(column.heading) for column in table.columns):
        return read_open_meteo(table, source)
    if bills := read_bills(table, source):
        return [bills]
    try:
        return with_covariates(with_convention(table, source), source, partial(_read_load_or_weather, source=source))
    except TooCoarseError:
        if bills := read_bills(table, source, is_coarse=True):
            return [bills]
        raise


def _read_load_or_weather(table: RawTable, source: Source) -> list[Contents]:
    table = as_long_table(table, source) or table
    weather = find_weather_columns(table, source)
    if weather and not holds_load(table, list(weather.values()), source):
        return [read_weather_table(table, source)]
    timeline = find_timeline(table, source)
    if (finer := without_coarse_tables(table, timeline, source)) is not table:
        return _read_table(finer, source)
    roles = find_roles(table, timeline, list(weather.values()), source)
    if not roles.loads:
        if weather:
            return [read_weather_table(table, source)]
        raise nothing_to_read(table, timeline, source)
    if table.convention.name == "plain" and roles.meter is None:
        raise RefusedFileError(
            "its meter_id column is empty.\nFill it in, or remove it to name the meter after the file."
        )
    timeline = timeline_of(roles.loads, table, timeline, source)
    weather = with_same_stamps(weather, table, timeline, source)
    measured = read_meter_table(table, timeline, roles, source)
    readings = to_readings(measured, table, source, partial(ask_about_clash, table, timeline, roles, source))
    contents = Contents(table.convention.name, readings=readings, artificial=table.convention.simulated)
    if weather and len(readings):
        contents = with_weather(contents, table, timeline, weather, roles.meter, source)
    return [contents]
