"""The clocks that the register and the settings give, for files whose stamps have no offset."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from loadkin.fingerprint import fingerprint
from loadkin.ingest.stamp_sides import StampSide


@dataclass(frozen=True)
class Zones:
    default: str | None = None
    meters: dict[str, str] = field(default_factory=dict)
    sites: dict[str, str] = field(default_factory=dict)
    """The zones of the sites whose meters all have one zone."""
    stamp_sides: dict[str, StampSide] = field(default_factory=dict)
    """Whether the stamps of a layout are starts or ends, as the lake's files show."""

    @classmethod
    def of(cls, register: Mapping[str, dict], default: str | None) -> "Zones":
        rows = [row for row in register.values() if "timezone" in row]
        at_site: dict[str, set[str]] = {}
        for row in rows:
            at_site.setdefault(row.get("site_id", ""), set()).add(row["timezone"])
        sites = {site: min(zones) for site, zones in at_site.items() if site and len(zones) == 1}
        return cls(default, {row["meter_id"]: row["timezone"] for row in rows}, sites)

    def fingerprint(self, ids: list[str] | None) -> str:
        """Returns a fingerprint of the zones of these meters or sites, or of all."""
        if ids is None:
            return self._of_all
        return fingerprint([(self.default, self.meters.get(name), self.sites.get(name)) for name in ids])

    @cached_property
    def _of_all(self) -> str:
        return fingerprint(self.default, self.meters, self.sites)
