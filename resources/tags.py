"""The tags by which a lake knows its own runs on an instance that it shares."""

from dataclasses import dataclass
from pathlib import Path

from loadkin.fingerprint import fingerprint


@dataclass(frozen=True)
class LakeTags:
    """The lake is in each tag's key, since one run can materialize the assets of several lakes."""

    location: str

    @classmethod
    def of(cls, location: str) -> "LakeTags":
        """The same however the location is spelt. The lake need not exist."""
        path = location.removeprefix("file://")
        return cls(path.rstrip("/") if "://" in path else str(Path(path).expanduser().resolve()))

    @property
    def of_every_run(self) -> dict[str, str]:
        """Returns the tags that are on every run that works on the lake."""
        return {self._key("lake"): self.location}

    @property
    def inbox(self) -> str:
        """Holds the state of the inbox that a run answers, by which the sensor knows that it need not start another."""
        return self._key("inbox")

    @property
    def followed_up(self) -> str:
        return self._key("followed_up")

    def _key(self, name: str) -> str:
        return f"loadkin/{name}-{fingerprint(self.location)[:8]}"
