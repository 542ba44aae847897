"""What the Dagster UI shows of an asset: counts that trend, the schema, a preview and a plot."""

import base64
import contextlib
import json
import math
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any

import dagster as dg

from loadkin import __version__
from loadkin.code_version import code_version
from loadkin.fingerprint import fingerprint
from loadkin.lake.issued import latest_issue
from loadkin.lake.lake import Lake
from loadkin.lake.snapshot import Snapshot
from loadkin.lake.trials import trial_note
from loadkin.methods.registry import method_version
from loadkin.run import Run
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.table import Table
from loadkin.schemas.totals import DAILY_FORECASTS, GROUP_FORECASTS
from loadkin.settings.forecast import METHOD_NAMES
from loadkin.text import markdown_text

Metadata = dict[str, Any]
PREVIEW_ROWS = 5
PREVIEW_CELL_CHARACTERS = 80
_KEPT_BY_ISSUE = (FORECASTS, GROUP_FORECASTS, DAILY_FORECASTS)  # Of these, the issue that the run made is described.


def schema_of(table: Table) -> Metadata:
    """Returns the schema for the asset's definition, where it is stored once and not with every run."""
    columns = [dg.TableColumn(column.name, str(column.type), column.description) for column in table.columns]
    return {"dagster/column_schema": dg.TableSchema(columns)}


def version_with_methods(*stages: Callable[..., None]) -> str:
    """The code version of a stage that calls the methods, which it finds by name and does not import."""
    return fingerprint(
        code_version(*(stage.__module__ for stage in stages)), [method_version(name) for name in METHOD_NAMES]
    )


def describe(
    run: Run,
    table: Table,
    *,
    figures: Callable[[Lake], Mapping[str, float]] | None = None,
    plot: Callable[[Lake], bytes | None] | None = None,
    also_from: tuple[Table, ...] = (),
) -> Metadata:
    """`figures` and `plot` are called only when the table, or one that they are `also_from`, has changed."""
    lake, manifest = run.lake, run.lake.manifest(table)
    shown = latest_issue(lake, table) if table in _KEPT_BY_ISSUE else lake.snapshot(table)

    def look() -> dict[str, Any]:
        png = plot(lake) if plot else None
        return {
            "figures": figures(lake) if figures and manifest.rows else {},
            "preview": _preview(shown),
            "plot": png and f"![Plot](data:image/png;base64,{base64.b64encode(png).decode()})",
        }

    sources = [lake.manifest(source).content() for source in (table, *also_from)]
    seen = _remembered(lake, table.name, [*sources, *shown.parts], look)
    metadata: Metadata = {"dagster/row_count": sum(part.rows for part in shown.parts.values())}
    if table in _KEPT_BY_ISSUE:
        metadata = _of_trial(lake) | metadata | {"rows_of_all_issues": manifest.rows}
    if manifest.data_end:
        metadata["data_end"] = dg.MetadataValue.timestamp(manifest.data_end)
    metadata |= {name: value for name, value in seen["figures"].items() if math.isfinite(value)}
    return metadata | {name: dg.MetadataValue.md(seen[name]) for name in ("plot", "preview") if seen[name]}


def describe_report(run: Run, page: str) -> Metadata:
    """The link is relative, so it holds at whatever port `loadkin ui` is given."""
    path = f"reports/{page}"
    link = {"open": dg.MetadataValue.url(f"/{path}")} if run.lake.publishes else {}
    return link | {"path": dg.MetadataValue.path(run.lake.location(path))}


def _of_trial(lake: Lake) -> Metadata:
    note = trial_note(lake)
    return {"trial": bool(note), "published": lake.publishes} | ({"warning": note} if note else {})


def _preview(snapshot: Snapshot) -> str | None:
    newest = [key for key, part in sorted(snapshot.parts.items()) if part.rows][-1:]
    if not newest:
        return None
    rows = next(snapshot.by_file(newest)).slice(0, PREVIEW_ROWS).to_pylist()
    lines = [[markdown_text(name) for name in rows[0]], ["---"] * len(rows[0])]
    lines += [[markdown_text(_cell(value)[:PREVIEW_CELL_CHARACTERS]) for value in row.values()] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.5g}"
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M}"
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    return "" if value is None else str(value)


def _remembered(lake: Lake, name: str, sources: list[str], make: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """The UI shows only an asset's newest metadata, so every run must attach it all, but need not draw it again."""
    path, made_from = lake.local_folder / "metadata" / f"{name}.json", fingerprint(sources, __version__)
    with contextlib.suppress(OSError, ValueError, KeyError):
        return dict(json.loads(path.read_text())[made_from])
    made = make()
    with contextlib.suppress(OSError):  # It is only a cache.
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps({made_from: made}))
    return made
