"""The asset checks: every file was read, each method served, and each expectation held."""

from dataclasses import dataclass

import dagster as dg

from loadkin.lake.lake import Lake
from loadkin.quality.expectations import EXPECTED
from loadkin.schemas.quality import EXPECTATIONS
from loadkin.schemas.serving import FORECASTS
from loadkin.schemas.source import FILES
from loadkin.text import markdown_text
from resources.namespace import Namespace

NAMES_SHOWN = 50  # The quality report lists them all.

FILES_ARE_READ = dg.AssetCheckSpec("files_are_read", asset="meter_readings", description="No file was refused.")
METHODS_SERVE = dg.AssetCheckSpec(
    "methods_serve", asset="forecasts", description="No method failed for all its meters."
)
EXPECTATION_SPECS = [
    dg.AssetCheckSpec(
        expected.name,
        asset="clean_weather" if expected.suite == "weather" else "clean_load",
        description=expected.description,
    )
    for expected in EXPECTED
]


@dataclass(frozen=True)
class Finding:
    """The state of one check."""

    spec: dg.AssetCheckSpec
    passed: bool
    names: tuple[str, ...] = ()
    """The meters, sites, files or methods that fail it."""
    remedy: str = ""
    page: str = "quality.html"

    def to_result(self, namespace: Namespace) -> dg.AssetCheckResult:
        """A warning and never an error, since one meter's fault must not stop the others."""
        metadata: dict[str, int | str | dg.MetadataValue] = {"failing": len(self.names)}
        if not self.passed:
            lines = [f"- {markdown_text(name)}" for name in self.names[:NAMES_SHOWN]]
            if len(self.names) > NAMES_SHOWN:
                lines.append(f"- and {len(self.names) - NAMES_SHOWN:,} more")
            metadata |= {
                "names": dg.MetadataValue.md("\n".join(lines)),
                "remedy": self.remedy,
                "report": dg.MetadataValue.url(f"/reports/{self.page}"),
            }
        return dg.AssetCheckResult(
            asset_key=namespace.key(self.spec.asset_key),
            check_name=self.spec.name,
            passed=self.passed,
            severity=dg.AssetCheckSeverity.WARN,
            metadata=metadata,
        )


def file_finding(lake: Lake) -> Finding:
    files = lake.read(FILES, columns=["path", "status"])
    refused = tuple(files.path[files.status == "refused"])
    remedy = "The quality report and `loadkin inspect FILE` say why each was refused, and what to set."
    return Finding(FILES_ARE_READ, not refused, refused, remedy)


def method_finding(lake: Lake) -> Finding:
    failed = lake.manifest(FORECASTS).metadata.get("failed_methods", {})
    names = tuple(f"{method} ({cause})" for method, cause in failed.items())
    remedy = "profile serves in its place, and is less accurate. Mend the cause, then run with --retrain."
    return Finding(METHODS_SERVE, not names, names, remedy, "index.html")


def expectation_findings(lake: Lake) -> list[Finding]:
    """An expectation with nothing to test, such as the weather's where there is none, passes."""
    results = {row["name"]: row for row in lake.read_arrow(EXPECTATIONS).to_pylist()}
    return [
        Finding(spec, row["passed"], tuple(row["failed_ids"] or ()), row["remedy"])
        if (row := results.get(spec.name))
        else Finding(spec, passed=True)
        for spec in EXPECTATION_SPECS
    ]
