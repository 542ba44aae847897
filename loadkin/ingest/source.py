"""What a reader is given, and what it gives back."""

import glob
import json
import re
from dataclasses import dataclass, field
from pathlib import PurePosixPath

import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.zones import Zones
from loadkin.settings.ingest import FileSettings

# A file with no year is shown in a common year that starts on a Sunday, as EnergyPlus's does.
PLACEHOLDER_YEAR = 2017
_MAX_ASSUMPTIONS = 200  # A wide table could have one for each of thousands of columns.

_MONTHS = (
    "jan(uary?|vier|uari)?|feb(ruary?|ruari|rero)?|mar(ch|s|zo)?|märz|maart|apr(il|ile)?|may|mai|mei|june?|juni|july?"
    "|juli|aug(ust|ustus)?|sept?(ember)?|o[ck]t(ober)?|nov(ember)?|de[cz](ember)?"
)
_DAY_OR_MONTH = r"(0?[1-9]|[12]\d|3[01])"
_YEAR = r"(19[7-9]\d|20[0-4]\d)"
# The part of a name that differs from one download to the next: dates, months, quarters, and the marks of a copy.
_PERIOD = re.compile(
    rf"(?<![^\W_])({_YEAR}(([-_.]?(0[1-9]|1[0-2]))([-_.]?[0-3]\d"
    rf"([t_ -]?[0-2]\d([-_.:]?[0-5]\d){{1,2}}z?)?)?|[-_ ]?(q[1-4]|w\d\d))?"
    rf"|{_DAY_OR_MONTH}[-.]({_DAY_OR_MONTH}[-.])?{_YEAR}|[0-3]\d[0-3]\d{_YEAR}|({_MONTHS})([-_ ]?({_YEAR}|\d\d))?"
    rf"|q[1-4][-_ ]?{_YEAR}|copy( \d+)?|kopie|corrected|correction)(?![^\W_])([-_ ]+(to|bis)(?=[-_ ]))?|\(\d+\)",
    re.IGNORECASE,
)
_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|dat|xls[xmb]?|ods|parquet|pq|jsonl?|xml|epw|gz|zip))+$", re.IGNORECASE)


class OpenQuestionError(RefusedFileError):
    """The file holds data, but leaves open how to read it."""


@dataclass
class Findings:
    """What was learnt in reading a file, also one that is then refused."""

    assumptions: list[str] = field(default_factory=list)
    settings: dict[str, object] = field(default_factory=dict)
    """The `[[files]]` keys that would state those assumptions."""
    zoned_ids: set[str] = field(default_factory=set)
    """The meters and sites whose zone was looked up in the lake."""
    unnamed: bool = False
    """Whether an id had to come from the path."""

    def take_in(self, part: "Findings", single: bool) -> None:
        """Adds those of a sheet or a member. Its settings would bind any others, so only a single one's count."""
        self.assumptions += [sentence for sentence in part.assumptions if sentence not in self.assumptions]
        self.settings |= part.settings if single else {}
        self.unnamed |= part.unnamed


@dataclass(frozen=True)
class Source:
    path: str
    """Relative to the inbox. That of an archive's member is the archive's own."""
    options: FileSettings = field(default_factory=FileSettings)
    zones: Zones = field(default_factory=Zones)
    trial: bool = False
    """Nothing will be stored, so a placeholder may stand for a missing year."""
    member: str = ""
    """The name within an archive."""
    sheet: str = ""
    """The name within a workbook."""
    apart: bool = False
    """Whether the sheet or member is a meter of its own, as against a stretch of the file's one meter."""
    findings: Findings = field(default_factory=Findings)

    def assume(self, sentence: str, **settings: object) -> None:
        if sentence not in self.findings.assumptions and len(self.findings.assumptions) < _MAX_ASSUMPTIONS:
            self.findings.assumptions.append(sentence)
        self.findings.settings |= settings

    def question(self, doubt: str, **choices: tuple[object, ...]) -> OpenQuestionError:
        """A refusal that one of these settings would settle."""
        lines = [
            f"{key} = {toml_value(first)}" + (f"  # or {', '.join(map(toml_value, others))}" if others else "")
            for key, (first, *others) in choices.items()
        ]
        return OpenQuestionError(f"{doubt}\nSettle it in loadkin.toml:\n\n{files_table(self.path, lines)}")

    def year(self, doubt: str) -> int:
        if self.options.year:
            return self.options.year
        if not self.trial:
            raise self.question(doubt, year=(PLACEHOLDER_YEAR,))
        self.assume(
            f"The file has no year of its own, so it is shown in {PLACEHOLDER_YEAR}. A run asks for the real one.",
            year=PLACEHOLDER_YEAR,
        )
        return PLACEHOLDER_YEAR

    def fallback_id(self, setting: str) -> str:
        """The meter or site of a file that names none: its folder, else its name, less what dates them."""
        if chosen := getattr(self.options, setting):
            return str(chosen)
        path = PurePosixPath(self.path)
        # Below the top, a folder such as 2025/03 holds a period, not a meter.
        folders = [
            name for place, name in enumerate(path.parent.parts) if not re.fullmatch(r"\d\d?", name) or not place
        ]
        folders = [name for name in folders if _without_period(name)]
        inner = _without_period(_SUFFIXES.sub("", self.member))
        if self.apart and (part := self.sheet or inner):
            name, origin = part, "sheet" if self.sheet else "name in the archive"
        elif folders:
            name, origin = folders[-1], "folder"
        else:
            name, origin = _without_period(_SUFFIXES.sub("", path.name)) or inner or "unnamed", "name"
        self.findings.unnamed = True
        what = setting.removesuffix("_id")
        self.assume(f'The file names no {what}, so it is called "{name}", after its {origin}.', **{setting: name})
        return name


@dataclass(frozen=True)
class Contents:
    """Frames have the columns of the lake's tables. An archive may hold several kinds."""

    format: str
    readings: pd.DataFrame | None = None
    weather: pd.DataFrame | None = None
    register: pd.DataFrame | None = None
    places: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Latitude and longitude of weather sites."""
    artificial: bool = False
    """Simulated load, or typical-year weather."""

    @property
    def kind(self) -> str:
        return "meter" if self.readings is not None else "weather" if self.weather is not None else "register"


def toml_value(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def files_table(path: str, lines: list[str]) -> str:
    return "\n".join(["[[files]]", f"pattern = {toml_value(glob.escape(path))}", *lines])


def _without_period(name: str) -> str:
    return re.sub(r"([-_. ])[-_. ]+", r"\1", _PERIOD.sub("", name)).strip("-_. ")
