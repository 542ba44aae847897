"""Delimited text: finding the separator, and splitting the file into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pyarrow as pa
import pyarrow.csv

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import TOP_ROWS, Cells, Sheet, columns_of, to_cells, trimmed
from loadkin.ingest.limits import MAX_LINE_BYTES, check_table_size, too_large

_SEPARATORS = ("\t", ";", "|", ",")  # A comma comes last, since it may be a decimal mark.
_PROBE_BYTES = 2**17
_MAX_LINES_IN_CELL = 20  # More means that a quote was never closed, and swallowed the rows after it.
_TAIL_BYTES = 4096  # Totals, footnotes and a half-written row lie within these.
_BLOCK_BYTES = 2**24
FAST_PATH_BYTES = 2**20
"""From this size on, Arrow splits the rows if they are all of one length."""


def open_delimited(content: bytes) -> Sheet:
    if len(content) > MAX_LINE_BYTES and not re.search(rb"[\r\n]", content[:MAX_LINE_BYTES]):
        raise too_large("its first line does not end", f"{MAX_LINE_BYTES // 2**20} MiB a line")
    separator = _find_separator(content[:_PROBE_BYTES].decode(errors="ignore"))
    top, offsets = [], [0]
    for row, offset in islice(_rows(content, 0, separator), TOP_ROWS):
        check_table_size(1, len(row))
        top.append(row)
        offsets.append(offset)
    held = [content]

    def columns_from(first: int) -> list[Cells]:
        text, start = held.pop(), offsets[first]
        batches = None
        if len(text) - start >= FAST_PATH_BYTES and separator != " " and first < len(top):
            batches = _split_fast(text, start, separator, top[first:])
        return to_cells(batches or columns_of(row for row, _ in _rows(text, start, separator)))

    return Sheet(trimmed(top), columns_from, separator)


def _find_separator(probe: str) -> str:
    if stated := re.match(r'"?sep=([\t;|,])', probe, re.IGNORECASE):
        return stated[1]
    if re.match(r"(\w+\|){10}", probe):  # Such a header settles it, though remarks below may hold semicolons.
        return "|"
    lines = [re.sub(r'"[^"]*"', "0", line) for line in probe.splitlines()[:TOP_ROWS] if re.search(r"\w", line)]
    with_digits = [line for line in lines if re.search(r"\d", line)]
    for separator in _SEPARATORS[:-1]:
        beside_digit = re.compile(rf"\d *{re.escape(separator)}|{re.escape(separator)} *-?\d")
        if sum(bool(beside_digit.search(line)) for line in with_digits) > len(with_digits) / 2:
            return separator
    agreeing = {
        separator: max(Counter(line.count(separator) for line in lines if separator in line).values(), default=0)
        for separator in _SEPARATORS
    }
    best = max(agreeing, key=lambda separator: agreeing[separator])
    spaced = sum(bool(re.search(r"\d +-?\d", line)) for line in lines)
    return " " if spaced > max(len(lines) / 2, 2 * agreeing[best]) else best if agreeing[best] else ","


def _rows(content: bytes, start: int, separator: str) -> Iterator[tuple[list[str], int]]:
    """Each row, with the offset at which the next one starts."""
    stream = io.BytesIO(content)
    stream.seek(start)
    offset = start

    def lines() -> Iterator[str]:
        nonlocal offset
        for line in io.TextIOWrapper(stream, encoding="utf-8", newline=""):
            offset += len(line) if line.isascii() else len(line.encode())
            if separator == " ":
                line = line.strip()
            yield line.replace('"', "") if line.startswith("#") and line.count('"') % 2 else line

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    line_before = 0
    try:
        for row in reader:
            if reader.line_num - line_before > 1 and any(
                cell.count("\n") > _MAX_LINES_IN_CELL or (offset == len(content) and cell.endswith("\n"))
                for cell in row
            ):
                raise csv.Error
            line_before = reader.line_num
            yield row, offset
    except csv.Error as error:
        line = content.count(b"\n", 0, start) + line_before + 1
        raise RefusedFileError(
            f"line {line} has a quote that is never closed, or a cell of great length.\nMend that line."
        ) from error


def _split_fast(content: bytes, start: int, separator: str, top: list[list[str]]) -> list[list[pa.Array]] | None:
    end = content.rfind(b"\n", start, max(len(content) - _TAIL_BYTES, start)) + 1
    if end <= start or f'{separator} "'.encode() in content[start : start + _PROBE_BYTES]:
        return None
    names = [str(place) for place in range(len(top[0]))]
    # Text is held as a dictionary, which is a fraction of the size where ids and stamps repeat.
    types = {
        name: pa.string() if re.fullmatch(r"[-+\d.,eE ]*", cell) else pa.dictionary(pa.int32(), pa.string())
        for name, cell in zip(names, top[0], strict=True)
    }
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[start:end]),
            pyarrow.csv.ReadOptions(column_names=names, block_size=_BLOCK_BYTES),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=types, check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return [batch.columns for batch in table.to_batches()] + columns_of(
        row for row, _ in _rows(content, end, separator)
    )
