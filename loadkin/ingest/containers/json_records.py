"""JSON, and JSON Lines, as a sheet."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from loadkin.errors import RefusedFileError
from loadkin.ingest.containers.sheet import Cells, Sheet, sheet_of_columns, sheet_of_rows
from loadkin.ingest.limits import MAX_DOCUMENT_DEPTH, LimitError, check_document_size, check_table_size

_STAMP_KEY = re.compile(r"\d{4}-\d\d-\d\d|\d{10}")


def is_json(content: bytes) -> bool:
    return bool(re.match(rb'\s*(\{\s*["}]|\[\s*[\[\]{])', content[:4096]))


def parse_json(content: bytes) -> Any:
    check_document_size(len(content))
    try:
        try:
            return json.loads(content)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [json.loads(line) for line in content.splitlines() if line.strip()]
    except RecursionError as error:
        raise _too_deep() from error
    except ValueError as error:
        raise RefusedFileError(f"it is not valid JSON ({error}).\nDownload it again, or mend it.") from error


def json_sheet(document: Any) -> Sheet:
    """Takes records at any depth, parallel arrays, rows as arrays, and objects keyed by stamp."""
    if isinstance(document, dict) and isinstance(document.get("columns"), list) and _are_rows(document.get("data")):
        index = document.get("index") or [None] * len(document["data"])
        document = [["", *document["columns"]], *([at, *row] for at, row in zip(index, document["data"], strict=False))]
    if _are_rows(document):
        return sheet_of_rows([list(map(_as_text, row)) for row in document])
    records = list(_records(document, {}, 0))
    names = list(dict.fromkeys(name for record in records for name in record))
    check_table_size(len(records), len(names))
    columns = [Cells(pa.array([_as_text(record.get(name)) for record in records], pa.string())) for name in names]
    return sheet_of_columns(names, columns)


def _records(node: Any, inherited: dict[str, Any], depth: int) -> Iterator[dict[str, Any]]:
    """The innermost records, each with the plain fields of the objects around it."""
    if depth > MAX_DOCUMENT_DEPTH:
        raise _too_deep()
    if isinstance(node, list):
        for item in node:
            yield from _records(dict(enumerate(item)) if _is_array(item) else item, inherited, depth + 1)
    elif isinstance(node, dict):
        if _is_keyed_by_stamp(node):
            for stamp, value in node.items():
                fields = value if isinstance(value, dict) else {"value": value}
                yield from _records({"timestamp": stamp, **fields}, inherited, depth + 1)
            return
        leaves, branches = _flatten(node, "", depth)
        known = inherited | leaves
        arrays = {name: branch for name, branch in branches.items() if _is_array(branch)}
        keyed = {name: branch for name, branch in branches.items() if isinstance(branch, dict)}
        if len(arrays) > 1 and len(set(map(len, arrays.values()))) == 1:
            yield from (known | dict(zip(arrays, row, strict=True)) for row in zip(*arrays.values(), strict=True))
        elif keyed and all(_is_array(list(branch.values())) for branch in keyed.values()):
            for key in dict.fromkeys(key for branch in keyed.values() for key in branch):
                yield known | {"": key} | {name: branch.get(key) for name, branch in keyed.items()}
        elif nested := {name: branch for name, branch in branches.items() if name not in arrays}:
            longest = max(nested.values(), key=len)
            alike = {name: branch for name, branch in nested.items() if _shape(branch) == _shape(longest)}
            for name, branch in alike.items():
                yield from _records(branch, known | ({"series": name} if len(alike) > 1 else {}), depth + 1)
        else:
            yield known


def _flatten(node: dict, prefix: str, depth: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """An object's plain fields, also those of the objects within it, and its collections."""
    if depth > MAX_DOCUMENT_DEPTH:
        raise _too_deep()
    fields: dict[str, Any] = {}
    branches: dict[str, Any] = {}
    for key, value in node.items():
        name = prefix + _as_text(key)
        if isinstance(value, dict) and not _is_keyed_by_stamp(value) and "0" not in value:
            inner_fields, inner_branches = _flatten(value, f"{name} ", depth + 1)
            fields |= inner_fields
            branches |= inner_branches
        elif not isinstance(value, dict | list):
            fields[name] = value
        elif value:
            branches[name] = value
    return fields, branches


def _shape(branch: Any) -> list[str] | None:
    return sorted(branch[0]) if isinstance(branch, list) and isinstance(branch[0], dict) else None


def _is_keyed_by_stamp(node: dict) -> bool:
    return bool(node) and bool(_STAMP_KEY.match(str(next(iter(node)))))


def _is_array(node: Any) -> bool:
    return isinstance(node, list) and not any(isinstance(item, dict | list) for item in node)


def _are_rows(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(map(_is_array, node))


def _as_text(value: Any) -> str:
    return "" if value is None else str(value).encode(errors="replace").decode()


def _too_deep() -> LimitError:
    return LimitError(
        f"it is nested more than {MAX_DOCUMENT_DEPTH} levels deep.\nSave the readings as a list of records."
    )
