"""From the bytes of a file to its contents. Its kind is told from what it holds, never from its name."""

import logging
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.calendars.ics import is_ics, read_ics
from loadkin.ingest.containers.archives import Allowance, gunzip, open_zip, unzip
from loadkin.ingest.containers.delimited import open_delimited
from loadkin.ingest.containers.encoding import to_utf8
from loadkin.ingest.containers.json_records import is_json, json_sheet, parse_json
from loadkin.ingest.containers.sheet import Sheet
from loadkin.ingest.containers.workbook import check_workbook, is_workbook, open_parquet, open_workbook
from loadkin.ingest.formats.green_button import read_green_button
from loadkin.ingest.formats.mscons import is_edifact, read_mscons
from loadkin.ingest.formats.open_meteo import open_meteo_sheets
from loadkin.ingest.limits import MAX_ARCHIVE_DEPTH, LimitError, check_document_size
from loadkin.ingest.merge import CHANNEL
from loadkin.ingest.names import is_input
from loadkin.ingest.questions import with_further_questions
from loadkin.ingest.sheets import read_sheet
from loadkin.ingest.source import Contents, Findings, OpenQuestionError, Source
from loadkin.ingest.stamp_sides import agreed_sides, is_outvoted

log = logging.getLogger(__name__)

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_SQLITE = b"SQLite format 3\0"
_DWD_METADATA = "Metadaten_"  # Tables of a station's history, which come in the zip beside its data.
_MAX_SHARED_STAMPS = 0.5  # Sheets that share more of their stamps are different meters, not stretches of one.
# A larger file's bytes are freed while it is read, so it asks one question at a time.
_MAX_BYTES_TO_READ_AGAIN = 2**25

Part = tuple[Source, Callable[[Source], list[Contents]]]


def read_file(content: bytes, source: Source) -> Contents:
    kept = content if len(content) <= _MAX_BYTES_TO_READ_AGAIN else None
    held = [content]
    del content
    try:
        return _read_whole(held, source)
    except RefusedFileError as error:
        if kept is None or isinstance(error, LimitError):
            raise
        raise with_further_questions(error, lambda trial: _read_whole([kept], trial), source) from error.__cause__


def _read_whole(held: list[bytes], source: Source) -> Contents:
    try:
        contents = _combined(_read(held, source, Allowance.of(len(held[0])), 0))
    except RefusedFileError:
        raise
    except MemoryError as error:
        raise RefusedFileError("there is not enough memory to read it.\nSplit it into smaller files.") from error
    except Exception as error:  # One file must never stop the others, whatever it holds.
        log.debug("Reading %s failed", source.path, exc_info=True)
        raise RefusedFileError(
            f"its layout was not foreseen ({type(error).__name__}: {str(error)[:200]}).\n"
            "Save it in a plain form, such as meter_id, timestamp, kwh, and please report this."
        ) from error
    if not {"register", "calendar", "bills"} & set(contents.kinds) and not any(
        len(rows) for rows in (contents.readings, contents.weather, contents.covariates) if rows is not None
    ):
        raise RefusedFileError("it holds no readings.\nExport or download it again.")
    if source.options.scale and contents.readings is not None:
        source.assume(f"Load is multiplied by {source.options.scale:g}, as the settings say.")
        return replace(contents, readings=contents.readings.assign(kwh=contents.readings.kwh * source.options.scale))
    return contents


def _read(held: list[bytes], source: Source, allowance: Allowance, depth: int) -> list[Contents]:
    """Takes the bytes out of `held`, so that they are freed as soon as they have been split into cells."""
    magic = held[0][:4]
    if magic[:2] == b"\x1f\x8b" or magic in (b"PK\x03\x04", b"PK\x05\x06"):
        return _read_archive(held.pop(), source, allowance, depth)
    if magic == b"PAR1":
        return read_sheet(open_parquet(held.pop()), source)
    if held[0].startswith(_SQLITE):
        raise RefusedFileError(
            "it is a SQLite database.\nTake it out of the inbox, and query it under [[sources]] in loadkin.toml."
        )
    if magic == _OLD_EXCEL:
        check_document_size(len(held[0]))
        return _read_workbook(held.pop(), source)
    if is_ics(held[0]):
        return [read_ics(held.pop(), source)]
    held.append(to_utf8(held.pop(), source))
    if re.match(rb"\s*<[?!a-zA-Z][^,;\t\n]*?[\s>]", held[0][:4096]) and re.search(
        rb"<\?xml|</|xmlns|<!", held[0][:65536]
    ):
        return [read_green_button(held.pop(), source)]
    if is_edifact(held[0]):
        return [read_mscons(held.pop(), source)]
    if is_json(held[0]):
        document = parse_json(held.pop())
        sheets = open_meteo_sheets(document) or [json_sheet(document)]
        return [each for sheet in sheets for each in read_sheet(sheet, replace(source, sheet=sheet.name))]
    return read_sheet(open_delimited(held.pop()), source)


def _read_archive(content: bytes, source: Source, allowance: Allowance, depth: int) -> list[Contents]:
    archive = open_zip(content, allowance) if content.startswith(b"PK") else None
    if archive and is_workbook(archive):
        check_workbook(archive)
        return _read_workbook(content, source)
    if depth == MAX_ARCHIVE_DEPTH:
        raise LimitError(f"it has archives within archives, past the limit of {MAX_ARCHIVE_DEPTH} levels.\nUnpack it.")
    if archive is None:
        return _read([gunzip(content, allowance)], source, allowance, depth + 1)
    members = [each for each in archive.infolist() if not each.is_dir() and is_input(each.filename.removeprefix("./"))]
    parts: list[Part] = [
        (
            replace(source, member=member.filename),
            partial(lambda member, source: _read([unzip(archive, member)], source, allowance, depth + 1), member),
        )
        for member in sorted(members, key=lambda member: (member.date_time, member.filename))
        if _DWD_METADATA not in member.filename
    ]
    return _read_parts(parts, source)


def _read_workbook(content: bytes, source: Source) -> list[Contents]:
    sheets: list[Sheet] = open_workbook(content, source)
    return _read_parts([(replace(source, sheet=sheet.name), partial(read_sheet, sheet)) for sheet in sheets], source)


def _read_parts(parts: list[Part], source: Source, apart: bool = False) -> list[Contents]:
    """Reads the members of an archive, or the sheets of a workbook. One without readings does not stop the others."""
    parts_read, notes, refusals, sides = [], [], [], []
    for of_part, read in parts:
        findings = Findings(zoned_ids=source.findings.zoned_ids)
        name = f'sheet "{of_part.sheet}"' if of_part.sheet else of_part.member
        try:
            parts_read.append(read(replace(of_part, findings=findings, apart=apart or of_part.apart)))
            notes.append(findings)
        except RefusedFileError as error:
            refusals.append(type(error)(f"{name}: {error}") if len(parts) > 1 else error)
            if isinstance(error, LimitError):
                raise refusals[-1] from error
        sides.append(findings.stamp_sides)
    agreed = agreed_sides([source.zones.stamp_sides, *sides])
    if agreed != source.zones.stamp_sides and any(is_outvoted(of_part, agreed) for of_part in sides):
        zones = replace(source.zones, stamp_sides=agreed)
        parts = [(replace(of_part, zones=zones), read) for of_part, read in parts]
        return _read_parts(parts, replace(source, zones=zones), apart)
    questions = [error for error in refusals if isinstance(error, OpenQuestionError)]
    if questions or not parts_read:
        source.findings.note_sides(agreed_sides(sides))  # Another download may yet answer the question.
        raise next(iter(questions or refusals), RefusedFileError("it is empty.\nExport or download it again."))
    unnamed = [contents for contents, of_part in zip(parts_read, notes, strict=True) if of_part.unnamed]
    if not apart and _share_stamps(unnamed):
        return _read_parts(parts, source, apart=True)
    for findings in notes:
        source.findings.take_in(findings, single=len(notes) == 1)
    for refusal in refusals:
        source.assume(f"Left out {str(refusal).splitlines()[0]}")
    return [contents for part in parts_read for contents in part]


def _share_stamps(parts: list[list[Contents]]) -> bool:
    """Whether parts that were given the file's one id hold different values for the same times."""
    if len(parts) < 2:
        return False
    whole = _combined([contents for part in parts for contents in part])
    for rows, key, value in (
        (whole.readings, [*CHANNEL, "interval_start"], "kwh"),
        (whole.weather, ["site_id", "timestamp", "issued_at"], "air_temperature_c"),
    ):
        if rows is not None:
            clashes = rows.duplicated(key).sum() - rows.round({value: 6}).duplicated([*key, value]).sum()
            if clashes > _MAX_SHARED_STAMPS * len(rows) / len(parts):
                return True
    return False


def _combined(parts: list[Contents]) -> Contents:
    if len(parts) == 1:
        return parts[0]
    frames = {
        kind: pd.concat(of_kind, ignore_index=True)
        if (of_kind := [f for c in parts if (f := getattr(c, kind)) is not None])
        else None
        for kind in ("readings", "weather", "register", "calendar", "covariates", "bills")
    }
    return Contents(
        ", ".join(dict.fromkeys(contents.format for contents in parts)),
        places={site: place for contents in parts for site, place in contents.places.items()},
        artificial=any(contents.artificial for contents in parts),
        meter_sites={meter: site for contents in parts for meter, site in contents.meter_sites.items()},
        **frames,
    )
