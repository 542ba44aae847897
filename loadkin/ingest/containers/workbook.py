"""Spreadsheets (xlsx, xls, ods) and Parquet: files whose cells have types."""

import datetime as dt
import io
import re
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.archives import unzip
from loadkin.ingest.containers.sheet import Cells, Sheet, sheet_of_columns, sheet_of_rows
from loadkin.ingest.limits import MAX_SHEET_CELLS, MAX_UNPACKED_BYTES, check_document_size, check_table_size, too_large
from loadkin.ingest.source import Source

_INDEX = "__index_level_"  # What pandas calls an index that has no name.
_EXCEL_DAY_ZERO = dt.datetime(1899, 12, 31)


def is_workbook(archive: zipfile.ZipFile) -> bool:
    names = set(archive.namelist())
    return bool(names & {"xl/workbook.xml", "xl/workbook.bin"}) or {"mimetype", "content.xml"} <= names


def check_workbook(archive: zipfile.ZipFile) -> None:
    """A sheet is held as a full grid, so one stray cell in its far corner would take all memory."""
    check_document_size(sum(member.file_size for member in archive.infolist()))
    for member in archive.infolist():
        if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member.filename):
            text = unzip(archive, member)
            letters = set(re.findall(rb'c r="([A-Z]{1,3})\d+"[^>/]*>', text))
            width = max((int(name, 36) for name in letters), default=10)
            columns = sum((width // 36**place % 36 - 9) * 26**place for place in range(3) if width >= 36**place)
            rows = max(map(int, re.findall(rb'c r="[A-Z]{1,3}(\d{1,9})"[^>/]*>', text)), default=0)
            if rows * columns > MAX_SHEET_CELLS:
                raise too_large(f"a sheet spans {rows:,} rows by {columns:,} columns", f"{MAX_SHEET_CELLS:,} cells")


def open_workbook(content: bytes, source: Source) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        ]
        if source.options.sheet:
            if source.options.sheet not in book.sheet_names:
                raise source.question(f'it has no sheet "{source.options.sheet}".', sheet=tuple(book.sheet_names))
            names = [source.options.sheet]
        grids = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except BaseException as error:
        # The reader is written in Rust, whose panics are no Exception.
        if not isinstance(error, CalamineError) and type(error).__name__ != "PanicException":
            raise
        raise RefusedFileError(
            "the workbook is damaged, or locked with a password.\nOpen it, and save it again as xlsx or CSV."
        ) from error
    return [sheet_of_rows([list(map(_as_text, row)) for row in grid], name) for name, grid in grids.items() if grid]


def open_parquet(content: bytes) -> Sheet:
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        facts = file.metadata
        check_table_size(facts.num_rows, facts.num_columns)
        if sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups)) > MAX_UNPACKED_BYTES:
            raise too_large("it unpacks to too much", f"{MAX_UNPACKED_BYTES // 2**30} GiB")
        fields = [field for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        fields.sort(key=lambda field: not field.name.startswith(_INDEX))  # It comes first, as in a CSV from pandas.
        texts = [field.name for field in fields if field.type in (pa.string(), pa.large_string())]
        table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=texts).read([field.name for field in fields])
        table.validate(full=True)
        names = ["" if name.startswith(_INDEX) else name for name in table.column_names]
        return sheet_of_columns(names, [Cells(column) for column in table.columns])
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise RefusedFileError("the Parquet file is cut short or damaged.\nWrite or copy it again.") from error


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    if isinstance(cell, dt.date) and cell.year <= _EXCEL_DAY_ZERO.year + 1:  # How a time of 24:00 is stored.
        moment = cell if isinstance(cell, dt.datetime) else dt.datetime.combine(cell, dt.time())
        cell = moment - _EXCEL_DAY_ZERO
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    return str(cell)
