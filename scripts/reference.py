"""Writes docs/settings.md and docs/tables.md from the declarations: `python -m scripts.reference`."""

import json
import typing
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path

from pydantic.fields import FieldInfo

from loadkin.schemas.catalog import TABLES
from loadkin.schemas.serving import BACKTEST_FORECASTS, LATEST_FORECASTS
from loadkin.schemas.table import Column, Table
from loadkin.settings import Settings
from loadkin.settings.section import Section

DOCS = Path(__file__).parent.parent / "docs"
NOTICE = "<!-- Made by `python -m scripts.reference` from the declarations in {}. -->"
COMMON_AFTER = 3  # A column that this many tables have is described once, above them.
TYPE_NAMES = {"string": "text", "double": "number", "int64": "integer", "date32[day]": "date", "bool": "boolean"}

PUBLISHED_METHODS = ("fusion_adversarial", "tcn_bigru", "multi_energy_mmd", "quantile_seq2seq", "kshape_datn")

SETTINGS_INTRODUCTION = """# Settings

Settings live in `loadkin.toml`, at the root of the lake. The file and every key in it are optional.
An unknown key is an error that suggests the nearest known one. A key's default follows its name.
A heading such as `[forecast]` may stand only once, so add keys under the one that is there."""

PUBLISHED_INTRODUCTION = """## The published methods

Each of [these methods](published-methods.md) has a section, such as `[methods.kshape_datn]`, with these defaults.
[loadkin/settings/papers.py](../loadkin/settings/papers.py) says what each key means in each network."""

TABLES_INTRODUCTION = """# The lake and its tables

| Path | Holds |
|---|---|
| `inbox/`, `loadkin.toml` | Your files and [settings](settings.md) |
| `forecasts/` | The newest forecast as `latest`, `groups`, `daily` and `long_term`, each in Parquet and CSV |
| `similarity/donors.parquet` | A copy of `donors` |
| `reports/`, `backtests/`, `aside/` | The reports, the backtests, and [trial runs](operations.md#trial-runs) |
| `tables/`, `manifests/`, `format.json` | The stored tables, the lists of their files, and the format version |
| `damaged/` | Stored files that failed their checksum |
| `.local/`, `.lease/` | The locks, and Dagster's history of runs |

`loadkin.open_lake("data_lake").table("forecasts")` gives any table as a frame. Without Loadkin, read the Parquet files
that `manifests/TABLE.json` lists under `parts`, each with its path under `file`. Do not read a table's whole folder,
since it may also hold superseded files.

Times are in UTC, and a series is one carrier of one meter.
These columns mean the same in every table that does not describe them itself:"""


def settings_page() -> str:
    blocks = [SETTINGS_INTRODUCTION, *_sections(Settings, ""), PUBLISHED_INTRODUCTION, _published_defaults()]
    return "\n\n".join([NOTICE.format("loadkin/settings/"), *blocks]) + "\n"


def tables_page() -> str:
    tables = [table for table in (*TABLES.values(), LATEST_FORECASTS, BACKTEST_FORECASTS) if table.public]
    tables.sort(key=lambda table: table.name)
    common = _common_columns(tables)
    blocks = [NOTICE.format("loadkin/schemas/"), TABLES_INTRODUCTION, _columns(common)]
    for place, table in enumerate(tables):
        blocks.append(f"## `{table.name}`")
        if same := next((other for other in tables[:place] if table.columns and other.columns == table.columns), None):
            blocks.append(f"{table.description} Its columns are those of `{same.name}`.")
            continue
        shared = [column for column in table.columns if column in common]
        particular = [column for column in table.columns if column not in common]
        ending = ", and:" if particular else "."
        blocks.append(f"{table.description} It has {_names(shared)}{ending}" if shared else table.description)
        if particular:
            blocks.append(_columns(particular))
    return "\n\n".join(blocks) + "\n"


def _common_columns(tables: Iterable[Table]) -> list[Column]:
    """Returns the columns that recur, each name with only its most frequent meaning."""
    uses = Counter(column for table in tables for column in table.columns)
    usual = {column.name: column for column, _ in reversed(uses.most_common())}
    return [column for column, count in uses.items() if count >= COMMON_AFTER and usual[column.name] == column]


def _names(columns: Iterable[Column]) -> str:
    return "`" + ", ".join(column.name for column in columns) + "`"


def _columns(columns: Iterable[Column]) -> str:
    """Neighbouring columns that mean the same, as the quantiles do, share a line."""
    groups = groupby(columns, key=lambda column: (_type(str(column.type)), column.description))
    return "\n".join(f"- {_names(group)} ({kind}): {meaning}" for (kind, meaning), group in groups)


def _sections(section: type[Section], prefix: str) -> Iterator[str]:
    inner = {name: kind for name, field in section.model_fields.items() if (kind := _section_of(field))}
    keys = [
        f"- {_key_with_default(name, field)}: {_meaning(field)}"
        for name, field in section.model_fields.items()
        if name not in inner
    ]
    if keys:
        yield "\n".join(keys)
    for name, kind in inner.items():
        if name in PUBLISHED_METHODS:
            continue
        field = section.model_fields[name]
        shape = {tuple: "[[{}]]", dict: '[{}."ID"]'}.get(typing.get_origin(field.annotation), "[{}]")
        if not all(map(_section_of, kind.model_fields.values())):
            yield f"## `{shape.format(prefix + name)}`\n\n{_meaning(field)}"
        yield from _sections(kind, f"{prefix}{name}.")


def _published_defaults() -> str:
    """The five methods share most keys, so their defaults stand side by side."""
    sections = [getattr(Settings().methods, name).model_dump() for name in PUBLISHED_METHODS]
    keys = dict.fromkeys(key for section in sections for key in section)
    rows = [["Key", *(f"`{name}`" for name in PUBLISHED_METHODS)]]
    rows += [
        [f"`{key}`", *(json.dumps(section[key]) if key in section else "" for section in sections)] for key in keys
    ]
    heading, *lines = ("| " + " | ".join(row) + " |" for row in rows)
    return "\n".join([heading, "|---" * len(rows[0]) + "|", *lines])


def _section_of(field: FieldInfo) -> type[Section] | None:
    kinds = (field.annotation, *typing.get_args(field.annotation))
    classes = (kind for kind in kinds if isinstance(kind, type) and not typing.get_origin(kind))
    return next((kind for kind in classes if issubclass(kind, Section)), None)


def _key_with_default(name: str, field: FieldInfo) -> str:
    key = field.alias or name
    if field.is_required():
        return f"`{key}` (required)"
    value = field.get_default(call_default_factory=True)
    return f"`{key}`" if value in (None, (), {}) else f"`{key} = {json.dumps(value, default=str)}`"


def _meaning(field: FieldInfo) -> str:
    text = " ".join((field.description or "").split())
    kinds = (field.annotation, *typing.get_args(field.annotation))
    choices = [
        choice for kind in kinds if typing.get_origin(kind) is typing.Literal for choice in typing.get_args(kind)
    ]
    if any(f"`{choice}`" not in text for choice in choices):
        text += " One of " + ", ".join(f"`{choice}`" for choice in choices) + "."
    return text


def _type(name: str) -> str:
    return "time" if name.startswith("timestamp") else "list" if name.startswith("list") else TYPE_NAMES.get(name, name)


if __name__ == "__main__":
    (DOCS / "settings.md").write_text(settings_page())
    (DOCS / "tables.md").write_text(tables_page())
