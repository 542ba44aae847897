"""What a reader is given, and what it gives back."""

import glob
import json
import re
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Protocol

import pandas as pd

from loadkin.errors import RefusedFileError
from loadkin.ingest.stamp_sides import StampSide, agreed_sides
from loadkin.ingest.zones import Zones
from loadkin.settings.ingest import FileSettings

# A file with no year is shown in a common year that starts on a Sunday, as EnergyPlus's does.
PLACEHOLDER_YEAR = 2017
OFFERED = 5
"""How many values a question offers for one setting."""
AS_COVARIATE = "To use a column that is known ahead, such as a price, name it in [forecast] covariates."
_MAX_ASSUMPTIONS = 200  # A wide table could have one for each of thousands of columns.
_SHOWN_NAMES = 8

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
TIME_IN_NAME = re.compile(
    r"(?i)(?<!\d)(20\d\d)[-_.]?([01]\d)[-_.]?([0-3]\d)"
    r"(?:[t_ -]?([0-2]\d)(?:[-_.:h]?([0-5]\d)(?:[-_.:]?[0-5]\d)?)?(z|utc)?)?(?!\d)"
)
"""A date with the year first, and then perhaps an hour, a minute and a mark of UTC."""
_SUFFIXES = re.compile(r"(\.(csv|tsv|txt|dat|xls[xmb]?|ods|parquet|pq|jsonl?|xml|epw|gz|zip))+$", re.IGNORECASE)


Choices = dict[str, tuple[object, ...]]
"""For each setting, the values that it could take, the likeliest first."""


class _HasPlaces(Protocol):
    @property
    def places(self) -> list[int]: ...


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
    empty_meters: set[str] = field(default_factory=set)
    """The meters that it names, but gives no value for."""
    unnamed: bool = False
    """Whether an id had to come from the path."""
    stamp_sides: dict[str, StampSide] = field(default_factory=dict)
    """Whether the stamps of each layout mark starts or ends, where no heading says so."""
    kept_ids: dict[str, dict[str, str]] = field(default_factory=dict)
    """The ids that the first release gave, in place of what is read today."""
    columns: dict[str, str] = field(default_factory=dict)
    """What became of each column, by its title."""
    uses: dict[int, str] = field(default_factory=dict)
    """What became of each column of the table that is being read, by its place."""

    def note_sides(self, sides: dict[str, StampSide]) -> None:
        self.stamp_sides = agreed_sides([sides, self.stamp_sides])

    def take_in(self, part: "Findings", single: bool) -> None:
        """Adds the findings of a sheet or a member.

        Its settings would bind any other part, so they count only if it is `single`.
        """
        self.assumptions += [sentence for sentence in part.assumptions if sentence not in self.assumptions]
        self.settings |= part.settings if single else {}
        self.unnamed |= part.unnamed
        self.empty_meters |= part.empty_meters
        self.note_sides(part.stamp_sides)
        self.columns |= part.columns
        self.uses |= part.uses


@dataclass(frozen=True)
class EarlierRows:
    """What is known of the rows that a file carries on from."""

    interval_seconds: dict[str, int] = field(default_factory=dict)
    running_totals: bool = False


@dataclass(frozen=True)
class Source:
    path: str
    """The path below the inbox. A member of an archive has the archive's path."""
    options: FileSettings = field(default_factory=FileSettings)
    zones: Zones = field(default_factory=Zones)
    trial: bool = False
    """Nothing will be stored, so a placeholder may stand for a missing year."""
    read_before: bool = False
    """Whether the first release read it, or a download like it, into this lake. Slight ambiguities then pass."""
    as_released: bool = False
    """Whether the first release read this very content."""
    released_stamp: str | None = None
    """The end of an interval that the first release took the stamps of this file, or of those like it, to mark."""
    member: str = ""
    """The name within an archive."""
    sheet: str = ""
    """The name within a workbook."""
    apart: bool = False
    """Whether the sheet or member is a meter of its own, as against a stretch of the file's one meter."""
    findings: Findings = field(default_factory=Findings)
    covariates: tuple[str, ...] = ()
    """The names of the columns that are to be read as covariates."""
    earlier_rows: EarlierRows = field(default_factory=EarlierRows)

    def assume(self, sentence: str, **settings: object) -> None:
        if sentence not in self.findings.assumptions and len(self.findings.assumptions) < _MAX_ASSUMPTIONS:
            self.findings.assumptions.append(sentence)
        self.findings.settings |= settings

    def explain(self, column: _HasPlaces, use: str) -> None:
        """Records what became of a column. A later call replaces an earlier one."""
        self.findings.uses |= dict.fromkeys(column.places, use)

    def question(
        self, ambiguity: str, otherwise: tuple[str, Choices] | None = None, /, **choices: tuple[object, ...]
    ) -> OpenQuestionError:
        """A refusal that these settings would settle. `otherwise` is another case, with the settings for that."""
        lines = _setting_lines(choices)
        if otherwise:
            lines += [f"# {otherwise[0]}, use this instead:", *(f"# {line}" for line in _setting_lines(otherwise[1]))]
        return OpenQuestionError(f"{ambiguity}\nSettle it in loadkin.toml:\n\n{files_table(self.path, lines)}")

    def refusal(
        self, ambiguity: str, otherwise: tuple[str, Choices] | None = None, /, **choices: tuple[object, ...]
    ) -> RefusedFileError:
        """Works like `question`, but the refusal does not stop the file's other tables."""
        return RefusedFileError(str(self.question(ambiguity, otherwise, **choices)))

    def year(self, ambiguity: str) -> int:
        if self.options.year:
            return self.options.year
        if not self.trial:
            raise self.question(ambiguity, year=(PLACEHOLDER_YEAR,))
        self.assume(
            f"The file has no year of its own, so it is shown in {PLACEHOLDER_YEAR}. A run asks for the real one.",
            year=PLACEHOLDER_YEAR,
        )
        return PLACEHOLDER_YEAR

    def check_meter_count(self, meters: int) -> None:
        """Refuses a file of several meters if `meter_id` is set, since one would overwrite the others."""
        if self.options.meter_id and meters > 1:
            raise RefusedFileError(f"meter_id is set for it, but it holds {meters:,} meters.\nRemove that setting.")

    def fallback_id(self, setting: str) -> str:
        """Makes an id for a file that names no meter or site: its folder, else its name, without any dates."""
        if chosen := getattr(self.options, setting):
            return str(chosen)
        path = PurePosixPath(TIME_IN_NAME.sub("", self.path) if self.options.issued_at == "name" else self.path)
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
    calendar: pd.DataFrame | None = None
    places: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Latitude and longitude of weather sites."""
    artificial: bool = False
    """Simulated load, or typical-year weather."""
    meter_sites: dict[str, str] = field(default_factory=dict)
    """The site of each meter whose weather stands beside its load."""
    covariates: pd.DataFrame | None = None
    bills: pd.DataFrame | None = None

    @property
    def kinds(self) -> list[str]:
        parts = {"meter": self.readings, "weather": self.weather, "register": self.register, "calendar": self.calendar}
        return [
            kind
            for kind, rows in (parts | {"bills": self.bills, "covariates": self.covariates}).items()
            if rows is not None
        ]

    @property
    def kind(self) -> str:
        return self.kinds[0]


def toml_value(value: object) -> str:
    if isinstance(value, dict):
        keys = (key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key) for key in value)
        pairs = ", ".join(f"{key} = {toml_value(each)}" for key, each in zip(keys, value.values(), strict=True))
        return f"{{ {pairs} }}" if pairs else "{}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def listed(names: list[str]) -> str:
    shown = ", ".join(f'"{name[:60]}"' for name in names[:_SHOWN_NAMES])
    return shown + (f" and {len(names) - _SHOWN_NAMES:,} more" if len(names) > _SHOWN_NAMES else "")


def files_table(path: str, lines: list[str]) -> str:
    return "\n".join(["[[files]]", f"pattern = {toml_value(glob.escape(path))}", *lines])


def _setting_lines(choices: Choices) -> list[str]:
    return [
        f"{key} = {toml_value(first)}" + (f"  # or {', '.join(map(toml_value, others))}" if others else "")
        for key, (first, *others) in choices.items()
    ]


def _without_period(name: str) -> str:
    return re.sub(r"([-_. ])[-_. ]+", r"\1", _PERIOD.sub("", name)).strip("-_. ")
