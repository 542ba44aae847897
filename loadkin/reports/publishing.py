"""Rendering a page and putting it in the lake, so that a reader sees the whole old report or the whole new one.

A page holds its own styles and scripts. What it shows of each series lies in shards, named by their content, which
are written before the page and outlive it by one report, for whoever still has it open. They are scripts because a
page that was opened from disk may not fetch.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from loadkin import __version__
from loadkin.fingerprint import digest, fingerprint
from loadkin.lake.lake import Lake
from loadkin.reports.palette import KIND_COLOURS
from loadkin.text import counted, percent

FOLDER = "reports"
DEMO_NOTICE = "SIMULATED.md"
SERIES_PER_SHARD = 100  # About a megabyte. A portfolio of one shard has it inside the page, to be mailed as one file.

_HERE = Path(__file__).parent
_STAMP = re.compile(rb'<meta name="loadkin" content="([0-9a-f ]*)">')


@dataclass(frozen=True)
class Content:
    template: str
    context: dict[str, Any]
    views: Iterator[dict[str, Any]]
    """What the page's script shows of each series, in the order of its table."""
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
        """Whether it was made from this, and its shards and the files `beside` it are still there."""
        stamp, *shards = self._stamp()
        paths = [*(f"{FOLDER}/{name}" for name in beside), *map(self._shard_path, shards)]
        return stamp == fingerprint(made_from) and all(map(self._has, paths))

    def publish(self, content: Content, made_from: str) -> None:
        _, *previous = self._stamp()
        batch = list(islice(content.views, SERIES_PER_SHARD + 1))
        inline, shards = [], []
        if len(batch) <= SERIES_PER_SHARD:
            inline, batch = batch, []
        while batch:
            shards.append(self._publish_shard(batch[:SERIES_PER_SHARD]))
            batch = batch[SERIES_PER_SHARD:] + list(islice(content.views, SERIES_PER_SHARD))
        template = _templates().get_template(content.template)
        html = template.render(
            stamp=" ".join([fingerprint(made_from), *shards]),
            views={"inline": inline, "shards": [f"data/{self.name}/{s}.js" for s in shards], "size": SERIES_PER_SHARD},
            simulated=self.lake.storage.exists(DEMO_NOTICE),
            **content.context,
        )
        for name, file in content.beside.items():
            self.lake.publish(f"{FOLDER}/{name}", file)
        self.lake.publish(self.path, html.encode())
        kept = {self.lake.published(self._shard_path(shard)) for shard in (*previous, *shards)}
        for path in set(self.lake.storage.files(self.lake.published(f"{FOLDER}/data/{self.name}"))) - kept:
            self.lake.storage.remove(path)

    def _publish_shard(self, views: list[Any]) -> str:
        content = f"receiveShard({json.dumps(views, separators=(',', ':'), allow_nan=False)})".encode()
        shard = digest(content)
        self.lake.publish(self._shard_path(shard), content)
        return shard

    def _shard_path(self, shard: str) -> str:
        return f"{FOLDER}/data/{self.name}/{shard}.js"

    def _has(self, path: str) -> bool:
        return self.lake.storage.exists(self.lake.published(path))

    def _stamp(self) -> list[str]:
        """The fingerprint of the page now published, then its shards."""
        found = _STAMP.search(self.lake.storage.read(self.lake.published(self.path))) if self.exists else None
        return found[1].decode().split(" ") if found else [""]


def _number(value: float) -> str:
    """As the page's script writes one."""
    return (f"{value:.3g}" if 0.001 <= abs(value) < 100 else f"{value:z,.0f}").replace("-", "−")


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
    environment.filters.update(counted=counted, percent=percent, number=_number)
    return environment
