"""Rendering a page and putting it in the lake, so that a reader sees the whole old report or the whole new one.

A page holds its own styles and scripts. What it shows of each series lies in files named by their content, which
are written before the page and outlive it by one report, for whoever still has it open. They are scripts because a
page that was opened from disk may not fetch.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import count, islice
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from loadkin import __version__
from loadkin.fingerprint import digest, fingerprint
from loadkin.lake.lake import Lake
from loadkin.reports.palette import KIND_COLOURS
from loadkin.text import counted, percent, rounded

FOLDER = "reports"
LONG_TERM_PAGE = "long-term"
DEMO_NOTICE = "SIMULATED.md"
SERIES_A_FILE = 100  # About a megabyte. A portfolio of no more has them inside the page, to be mailed as one file.

_HERE = Path(__file__).parent
_STAMP = re.compile(rb'<meta name="loadkin" content="([0-9a-f ]*)">')


@dataclass(frozen=True)
class Views:
    """What the page's script shows of some series."""

    rows: Sequence[int]
    """The places of those series in the page's table."""
    files: list[str]
    inline: list[dict[str, Any]]


@dataclass(frozen=True)
class Content:
    template: str
    context: dict[str, Any]
    views: Sequence[Views] = ()
    beside: dict[str, bytes] = field(default_factory=dict)
    """Files that the page links to."""


@dataclass(frozen=True)
class Page:
    lake: Lake
    name: str

    @property
    def path(self) -> str:
        return f"{FOLDER}/{self.name}.html"

    @property
    def location(self) -> str:
        return self.lake.location(self.path)

    @property
    def exists(self) -> bool:
        return self._has(self.path)

    def is_current(self, made_from: str, *beside: str) -> bool:
        """Says whether the page was made from `made_from`, and its views and the files `beside` it still exist."""
        stamp, *files = self._stamp()
        paths = [*(f"{FOLDER}/{name}" for name in beside), *map(self._views_path, files)]
        return stamp == fingerprint(made_from) and all(map(self._has, paths))

    def keep(self, rows: Iterable[int], views: Iterator[dict[str, Any]], *, inline: bool) -> Views:
        """Writes the views of these rows of its table, unless they are to be `inline`. Any worker may do this."""
        if inline:
            return Views(list(rows), [], list(views))
        storage, files = replace(self.lake.storage, fenced=False), []
        while batch := list(islice(views, SERIES_A_FILE)):
            content = f"receiveViews({json.dumps(batch, separators=(',', ':'), allow_nan=False)})".encode()
            files.append(digest(content))
            storage.write(self.lake.published(self._views_path(files[-1])), content)
        return Views(list(rows), files, [])

    def publish(self, content: Content, made_from: str, *, expects_long_term: bool = False) -> None:
        _, *previous = self._stamp()
        files: list[str] = []
        inline: list[dict[str, Any]] = []
        places: dict[int, int] = {}
        for shard_views in content.views:
            places |= dict(zip(shard_views.rows, count(len(inline) + SERIES_A_FILE * len(files))))
            files += shard_views.files
            inline += shard_views.inline
        views = {"inline": inline, "files": [f"data/{self.name}/{file}.js" for file in files], "size": SERIES_A_FILE}
        html = (
            _templates()
            .get_template(content.template)
            .render(
                stamp=" ".join([fingerprint(made_from), *files]),
                views=views | {"places": [places[row] for row in range(len(places))]},
                simulated=self.lake.storage.exists(DEMO_NOTICE),
                page_name=self.name,
                has_long_term=expects_long_term
                or self.name == LONG_TERM_PAGE
                or Page(self.lake, LONG_TERM_PAGE).exists,
                **content.context,
            )
        )
        for name, file in content.beside.items():
            self.lake.publish(f"{FOLDER}/{name}", file)
        self.lake.publish(self.path, html.encode())
        kept = {self.lake.published(self._views_path(file)) for file in (*previous, *files)}
        for path in set(self.lake.storage.files(self.lake.published(f"{FOLDER}/data/{self.name}"))) - kept:
            self.lake.storage.remove(path)

    def _views_path(self, file: str) -> str:
        return f"{FOLDER}/data/{self.name}/{file}.js"

    def _has(self, path: str) -> bool:
        return self.lake.storage.exists(self.lake.published(path))

    def _stamp(self) -> list[str]:
        """The fingerprint of the page now published, then the files of its views."""
        match = _STAMP.search(self.lake.storage.read(self.lake.published(self.path))) if self.exists else None
        return match[1].decode().split(" ") if match else [""]


def fits_inline(series: int) -> bool:
    return series <= SERIES_A_FILE


def number_text(value: float) -> str:
    """Writes a number as the page's script writes one."""
    if math.isnan(value):
        return "–"
    if not 0 < abs(value) < 100:
        return f"{rounded(value, 0):z,f}".replace("-", "−")
    return f"{rounded(value, 2 - math.floor(math.log10(abs(value)))).normalize():f}".replace("-", "−")


def _static(name: str) -> Markup:
    return Markup((_HERE / "static" / name).read_text(encoding="utf-8"))


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(_HERE / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False, "ensure_ascii": False}
    environment.globals.update(static=_static, version=__version__, kind_colours=KIND_COLOURS)
    environment.filters.update(counted=counted, percent=percent, number=number_text)
    return environment
