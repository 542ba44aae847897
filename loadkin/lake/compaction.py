"""Compacts the many small files of a growing table into a pack for each month.

A pack is an ordinary Parquet file with the rows of its members end to end. Each member keeps its key, its checksum and
its fingerprint, so no stage can tell that it has moved.
"""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from posixpath import dirname

import pyarrow as pa
import pyarrow.parquet as pq

from loadkin.errors import DamagedFileError
from loadkin.fingerprint import digest
from loadkin.lake.manifest import Pack, Part
from loadkin.lake.parquet import meter_range, writing_options

NEWEST_LEFT_ALONE = 200  # The scores of a week of hourly issues are still being rewritten.
LEAST_FILES_SAVED = 48  # So that a month's pack is not written again for every new member.
_MAX_MEMBER_ROWS = 50_000  # A larger file gains nothing from sharing one.
_MAX_PACK_ROWS = 500_000
ROW_GROUP = 2**13  # Reading one member decodes only the groups of rows that it lies in.
_MEMBERS_KEY = b"loadkin.members"
_MONTH = re.compile(r"(?:^|/)(\d{4}-\d\d)(?=$|[-/])")

Fetch = Callable[[str, Part], bytes]
"""A function from a key and its part to the content of the file. It raises if that is damaged."""
Store = Callable[[str, bytes], None]


def compacted(parts: Mapping[str, Part], fetch: Fetch, store: Store) -> dict[str, Part]:
    """Returns the same parts, with the older small ones in packs.

    A pack that has lost a member is written again, since other programs read every row of each file in a manifest.
    """
    packs: dict[str, list[str]] = {}
    small: list[tuple[str, str]] = []
    for key, part in parts.items():
        if part.pack:
            packs.setdefault(part.file, []).append(key)
        elif part.file.endswith(".parquet") and part.rows <= _MAX_MEMBER_ROWS and (month := _month_of(key)):
            small.append((month, key))
    batches = [keys for keys in packs.values() if not _is_whole([parts[key] for key in keys])]
    older = [key for _, key in sorted(small, key=lambda entry: entry[0])[:-NEWEST_LEFT_ALONE]]
    if len(older) >= LEAST_FILES_SAVED:
        merges = list(_merges(parts, [*packs.values(), *([key] for key in older)]))
        if sum(len(files) - 1 for files in merges) >= LEAST_FILES_SAVED:
            merged = [[key for keys in files for key in keys] for files in merges]
            taken = {key for keys in merged for key in keys}
            batches = merged + [keys for keys in batches if keys[0] not in taken]
    result = dict(parts)
    for keys in batches:
        result |= _pack({key: parts[key] for key in keys}, fetch, store)
    return result


def members_of(file: str, content: bytes) -> dict[str, Part]:
    """Returns the parts that a pack lists in its own footer, by key. Any other Parquet file lists none."""
    footer = pq.read_metadata(pa.BufferReader(content))
    pack, offset, parts = Pack(checksum=digest(content), rows=footer.num_rows), 0, {}
    for key, checksum, rows in json.loads((footer.metadata or {}).get(_MEMBERS_KEY, "[]")):
        parts[key] = Part(file=file, checksum=checksum, rows=rows, pack=pack, offset=offset)
        offset += rows
    return parts


def _month_of(key: str) -> str | None:
    match = _MONTH.search(key)
    return match[1] if match else None


def _is_whole(members: list[Part]) -> bool:
    return members[0].pack is not None and sum(member.rows for member in members) == members[0].pack.rows


def _merges(parts: Mapping[str, Part], files: list[list[str]]) -> Iterator[list[list[str]]]:
    """Yields the files that are to become one pack. Each file is given as the keys of the parts in it."""
    months: dict[tuple[str, str | None], list[list[str]]] = {}
    for keys in files:
        months.setdefault((dirname(parts[keys[0]].file), _month_of(keys[0])), []).append(keys)
    for candidates in months.values():
        merges: list[list[list[str]]] = [[]]
        total = 0
        for keys in candidates:
            rows = sum(parts[key].rows for key in keys)
            if total + rows > _MAX_PACK_ROWS:
                merges.append([])
                total = 0
            merges[-1].append(keys)
            total += rows
        yield from (merge for merge in merges if len(merge) > 1)


def _pack(parts: Mapping[str, Part], fetch: Fetch, store: Store) -> dict[str, Part]:
    """Stores a pack of these parts and returns them as its members. A damaged part stays where it is."""
    files: dict[str, pa.Table | None] = {}
    pieces: dict[str, pa.Table] = {}
    for key, part in parts.items():
        if part.file not in files:
            try:
                files[part.file] = pq.ParquetFile(pa.BufferReader(fetch(key, part))).read()
            except DamagedFileError:
                files[part.file] = None
        if (rows := files[part.file]) is not None:
            pieces[key] = rows.slice(part.offset, part.rows) if part.pack else rows
    if not pieces:
        return {}
    members = [(key, parts[key].checksum, len(rows)) for key, rows in pieces.items()]
    whole = pa.concat_tables(pieces.values(), promote_options="permissive").combine_chunks()
    whole = whole.replace_schema_metadata({_MEMBERS_KEY: json.dumps(members)})
    sink = pa.BufferOutputStream()
    pq.write_table(whole, sink, ROW_GROUP, **writing_options(whole.schema))
    content = bytes(sink.getvalue().to_pybytes())
    file, meters = f"{dirname(parts[members[0][0]].file)}/{digest(content)}.parquet", meter_range(whole)
    store(file, content)
    return {
        key: member._replace(fingerprint=parts[key].fingerprint, start=parts[key].start, meters=meters)
        for key, member in members_of(file, content).items()
    }
