"""Limits on input, set well above real use so that a wrong or hostile file is refused quickly."""

from loadkin.errors import RefusedFileError

MAX_FILE_BYTES = 4 * 2**30  # About 60 million rows of CSV.
MAX_UNPACKED_BYTES = 4 * 2**30
MAX_PACKING_RATIO = 500  # Readings pack about 5 to 50 times; only a bomb comes near deflate's 1,032.
MAX_DOCUMENT_BYTES = 512 * 2**20  # JSON, XML and workbooks are parsed whole, at many times their size in memory.
MAX_LINE_BYTES = 16 * 2**20
MAX_ARCHIVE_DEPTH = 3
MAX_ARCHIVE_MEMBERS = 20_000
MAX_DOCUMENT_DEPTH = 50
MAX_COLUMNS = 20_000  # Excel has 16,384.
MAX_CELLS = 500_000_000
MAX_SHEET_CELLS = 50_000_000
MAX_SPAN_YEARS = 150  # The longest hourly weather records start in the 1890s.
MAX_INTERVAL_SECONDS = 3600
MAX_EVENTS = 200_000  # Of a calendar. A weekly event that never ends has about 2,000.


class LimitError(RefusedFileError):
    """Refuses the whole file, even if it arose in one member of an archive."""


class TooCoarseError(RefusedFileError):
    """The rows are more than an hour apart."""


def check_file_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise too_large(f"it has {size / 2**30:.1f} GiB", f"{MAX_FILE_BYTES // 2**30} GiB")


def check_document_size(size: int) -> None:
    if size > MAX_DOCUMENT_BYTES:
        raise too_large(f"it has {size / 2**20:,.0f} MiB", f"{MAX_DOCUMENT_BYTES // 2**20} MiB for its format")


def check_table_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise too_large(f"it has {columns:,} columns", f"{MAX_COLUMNS:,}")
    if rows * columns > MAX_CELLS:
        raise too_large(f"it has {rows * columns:,} cells", f"{MAX_CELLS:,}")


def too_large(fact: str, limit: str) -> LimitError:
    return LimitError(f"{fact}, and the limit is {limit}.\nSplit it into smaller files.")


def too_coarse(spacing: str) -> TooCoarseError:
    return TooCoarseError(
        f"its rows are {spacing} apart, and Loadkin needs them an hour apart or less.\n"
        "Download the hourly, half-hourly or quarter-hourly data instead. "
        "Load over whole days is read as bills, given a start and an end date in each row."
    )
