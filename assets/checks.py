"""The asset checks: every file was read, each method served, the forecast is no trial's, and each expectation held."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import dagster as dg

from loadkin.lake.lake import Lake
from loadkin.lake.trials import trial_note
from loadkin.quality.expectations import EXPECTED
from loadkin.schemas.quality import EXPECTATIONS
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.source import FILES
from loadkin.stages.exchange.deliveries import failed_deliveries
from loadkin.stages.exchange.sources import failed_sources
from loadkin.text import markdown_text
from resources.namespace import Namespace

NAMES_SHOWN = 50  # The quality report lists them all.

# The UI shows a description beside a failed check too, so it must not read as a result.
FILES_ARE_READ = dg.AssetCheckSpec(
    "files_are_read", asset="meter_readings", description="Checks that every file in the inbox can be read."
)
METHODS_SERVE = dg.AssetCheckSpec(
    "methods_serve", asset="forecasts", description="Checks that no method fails for all its meters."
)
FORECAST_IS_LIVE = dg.AssetCheckSpec(
    "forecast_is_live", asset="forecasts", description="Checks that forecasts/latest.csv is not from a trial run."
)
SOURCES_ANSWER = dg.AssetCheckSpec(
    "sources_answer", asset="sources", description="Checks that every SQL source gives its new rows in time."
)
DELIVERIES_ARRIVE = dg.AssetCheckSpec(
    "deliveries_arrive", asset="deliveries", description="Checks that every destination has been given the forecast."
)
EXPECTATION_SPECS = [
    dg.AssetCheckSpec(
        expected.name,
        asset="clean_weather" if expected.suite == "weather" else "clean_load",
        description=f"Expected: {expected.description}",
    )
    for expected in EXPECTED
]


@dataclass(frozen=True)
class CheckState:
    """The state of one check."""

    spec: dg.AssetCheckSpec
    passed: bool
    names: tuple[str, ...] = ()
    """The meters, sites, files or methods that fail it."""
    remedy: str = ""
    page: str = "quality.html"
    reasons: Mapping[str, str] = field(default_factory=dict)
    """The cause and remedy for each name."""

    def to_result(self, namespace: Namespace) -> dg.AssetCheckResult:
        """A warning and never an error, since one meter's fault must not stop the others."""
        return dg.AssetCheckResult(
            asset_key=namespace.key(self.spec.asset_key),
            check_name=self.spec.name,
            passed=self.passed,
            severity=dg.AssetCheckSeverity.WARN,
            metadata=self._metadata(),
        )

    def is_result(self, evaluation: dg.AssetCheckEvaluation) -> bool:
        """Whether this is the state that a run's evaluation of the check recorded."""
        same_check = (evaluation.check_name, evaluation.passed) == (self.spec.name, self.passed)
        return same_check and evaluation.metadata == self._metadata()

    def _metadata(self) -> dict[str, dg.MetadataValue]:
        metadata: dict[str, dg.MetadataValue] = {
            "failing": dg.MetadataValue.int(len(self.names) or int(not self.passed))
        }
        if self.passed:
            return metadata
        lines = [f"- {markdown_text(name)}" + _quoted(self.reasons.get(name, "")) for name in self.names[:NAMES_SHOWN]]
        if len(self.names) > NAMES_SHOWN:
            lines.append(f"- and {len(self.names) - NAMES_SHOWN:,} more")
        if lines:
            metadata["names"] = dg.MetadataValue.md("\n".join(lines))
        if self.reasons:  # The UI folds Markdown away, and shows text at once.
            metadata["first_reason"] = dg.MetadataValue.text(f"{self.names[0]}: {self.reasons[self.names[0]]}")
        return metadata | {
            "remedy": dg.MetadataValue.text(self.remedy),
            "report": dg.MetadataValue.url(f"/reports/{self.page}"),
        }


def file_finding(lake: Lake) -> CheckState:
    files = lake.read(FILES, columns=["path", "status", "reason"])
    refused = files[files.status == "refused"].fillna({"reason": ""})
    reasons = {
        path: reason.removeprefix(f"{path}: ") for path, reason in zip(refused.path, refused.reason, strict=True)
    }
    remedy = "`names` gives each file's cause and remedy. Follow it, or take the file out of the inbox."
    return CheckState(FILES_ARE_READ, not reasons, tuple(reasons), remedy, reasons=reasons)


def source_finding(lake: Lake) -> CheckState:
    reasons = failed_sources(lake)
    remedy = "The forecast goes on from the rows that are stored, and the next run asks again."
    return CheckState(SOURCES_ANSWER, not reasons, tuple(reasons), remedy, reasons=reasons)


def delivery_finding(lake: Lake) -> CheckState:
    reasons = failed_deliveries(lake)
    remedy = "The next run tries again. To try at once, materialize deliveries."
    return CheckState(DELIVERIES_ARRIVE, not reasons, tuple(reasons), remedy, "index.html", reasons)


def method_finding(lake: Lake) -> CheckState:
    failed = lake.manifest(FORECASTS).metadata.get("failed_methods", {})
    names = tuple(f"{method} ({cause})" for method, cause in failed.items())
    remedy = "profile serves in its place, and is less accurate. Mend the cause, then run with --retrain."
    return CheckState(METHODS_SERVE, not names, names, remedy, "index.html")


def trial_finding(lake: Lake) -> CheckState:
    """It is about the published forecast, also after a trial run that published nothing."""
    note = trial_note(Lake(lake.storage))
    return CheckState(FORECAST_IS_LIVE, not note, remedy=note, page="index.html")


def expectation_findings(lake: Lake) -> list[CheckState]:
    """An expectation with nothing to test, such as the weather's where there is none, passes."""
    results = {row["name"]: row for row in lake.read_arrow(EXPECTATIONS).to_pylist()}
    return [
        CheckState(spec, row["passed"], tuple(row["failed_ids"] or ()), row["remedy"])
        if (row := results.get(spec.name))
        else CheckState(spec, passed=True)
        for spec in EXPECTATION_SPECS
    ]


def _quoted(text: str) -> str:
    """Formats text as a block of code under an item of a list, which keeps the lines of the settings that a remedy
    suggests.
    """
    return "\n" + "".join(f"\n      {line}" for line in text.splitlines()) if text else ""
