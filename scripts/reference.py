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
from loadkin.schemas.table import Column
from loadkin.settings import Settings
from loadkin.settings.section import Section

DOCS = Path(__file__).parent.parent / "docs"
NOTICE = "<!-- Made by `python -m scripts.reference` from the declarations in {}. -->"
COMMON_AFTER = 4  # A column that this many tables have is described once, above them.
TYPE_NAMES = {"string": "text", "double": "number", "int64": "integer", "date32[day]": "date", "bool": "true or false"}

SETTINGS_INTRODUCTION = """# Settings

Settings live in `loadkin.toml`, at the root of the lake. The file and every key in it are optional.
An unknown key is an error that suggests the nearest known one."""

TABLES_INTRODUCTION = """# The lake and its tables

| Path | Holds |
|---|---|
| `inbox/` | Your files. Loadkin never changes them. |
| `loadkin.toml` | The [settings](settings.md). |
| `forecasts/latest.parquet`, `forecasts/latest.csv` | The newest forecast, with the columns of `latest` below. |
| `forecasts/groups.*`, `forecasts/daily.*` | Its totals: the newest rows of `group_forecasts` and `daily_forecasts`. |
| `similarity/donors.parquet` | A copy of `donors`. |
| `reports/` | The [reports](reports.md). |
| `backtests/` | One folder for each backtest, and one for a [backfill](dagster.md#missed-days) while it runs. |
| `aside/` | The models, scores and unpublished forecasts of [trial runs](models.md#trial-runs). |
| `format.json` | The [format version](interface.md#the-lakes-format). A newer one is refused, and left as it is. |
| `manifests/TABLE.json` | The files that make up a table, with their checksums and the end of the data that it saw. |
| `tables/TABLE/` | Immutable Parquet or safetensors files, named by their checksums. |
| `damaged/` | Stored files that failed their checksum. |
| `.local/` | The lock and Dagster's run history. |
| `.lease/` | In an object store, [the lease](scaling.md#runs-on-several-machines) of the run that is writing. |

`loadkin.open_lake("data_lake").table("forecasts")` gives any table as a frame. Without Loadkin, read the Parquet files
that `manifests/TABLE.json` lists under `parts`, each with its path under `file`. A month or a forecast has one for
each [shard](scaling.md#shards). Older small ones are compacted by month.
A table's folder may also hold superseded ones.

Times are UTC and mark the start of an interval. These columns mean the same wherever they stand:"""


def settings_page() -> str:
    return "\n\n".join([NOTICE.format("loadkin/settings/"), SETTINGS_INTRODUCTION, *_sections(Settings, "")]) + "\n"


def tables_page() -> str:
    tables = sorted(
        (one for one in (*TABLES.values(), LATEST_FORECASTS, BACKTEST_FORECASTS) if one.public),
        key=lambda table: table.name,
    )
    uses = Counter(column for table in tables for column in table.columns)
    common = [column for column, count in uses.items() if count >= COMMON_AFTER]
    blocks = [NOTICE.format("loadkin/schemas/"), TABLES_INTRODUCTION, _columns(common)]
    for place, table in enumerate(tables):
        blocks += [f"## `{table.name}`", table.description]
        same = next((other for other in tables[:place] if other.columns == table.columns), None)
        if same and table.columns:
            blocks.append(f"Its columns are those of `{same.name}`.")
            continue
        own = [column for column in table.columns if column not in common]
        if shared := ", ".join(column.name for column in table.columns if column in common):
            blocks.append(f"It has `{shared}`{', and:' if own else '.'}")
        if own:
            blocks.append(_columns(own))
    return "\n\n".join(blocks) + "\n"


def _columns(columns: Iterable[Column]) -> str:
    """Neighbours that mean the same, as the quantiles do, share a row."""
    groups = groupby(columns, key=lambda column: (_type(str(column.type)), column.description))
    rows = [
        f"| `{', '.join(column.name for column in group)}` | {kind} | {meaning} |" for (kind, meaning), group in groups
    ]
    return "\n".join(["| Column | Type | Meaning |", "|---|---|---|", *rows])


def _sections(section: type[Section], prefix: str) -> Iterator[str]:
    inner = {name: found for name, field in section.model_fields.items() if (found := _section_of(field))}
    rows = [
        f"| `{field.alias or name}` | {_default(field)} | {_meaning(field)} |"
        for name, field in section.model_fields.items()
        if name not in inner
    ]
    if rows:
        yield "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows])
    for name, found in inner.items():
        field = section.model_fields[name]
        shape = {tuple: "[[{}]]", dict: '[{}."ID"]'}.get(typing.get_origin(field.annotation), "[{}]")
        yield f"## `{shape.format(prefix + name)}`\n\n{_meaning(field)}"
        yield from _sections(found, f"{prefix}{name}.")


def _section_of(field: FieldInfo) -> type[Section] | None:
    kinds = (field.annotation, *typing.get_args(field.annotation))
    classes = (kind for kind in kinds if isinstance(kind, type) and not typing.get_origin(kind))
    return next((kind for kind in classes if issubclass(kind, Section)), None)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    return "unset" if value is None else f"`{json.dumps(value, default=str)}`"


def _meaning(field: FieldInfo) -> str:
    text = " ".join((field.description or "").split())
    kinds = (field.annotation, *typing.get_args(field.annotation))
    choices = [
        choice for kind in kinds if typing.get_origin(kind) is typing.Literal for choice in typing.get_args(kind)
    ]
    if any(f"`{choice}`" not in text for choice in choices):
        text += " One of " + ", ".join(f"`{choice}`" for choice in choices) + "."
    return text.replace("|", "\\|")


def _type(name: str) -> str:
    return "time" if name.startswith("timestamp") else "list" if name.startswith("list") else TYPE_NAMES.get(name, name)


if __name__ == "__main__":
    (DOCS / "settings.md").write_text(settings_page())
    (DOCS / "tables.md").write_text(tables_page())
