"""The names that one lake's definitions take in a Dagster project, which may hold other lakes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import dagster as dg

from loadkin.errors import SettingsError


@dataclass(frozen=True)
class Namespace:
    prefix: tuple[str, ...] = ()

    @classmethod
    def of(cls, key_prefix: str | Sequence[str] | None) -> "Namespace":
        prefix = (key_prefix,) if isinstance(key_prefix, str) else tuple(key_prefix or ())
        if not all(isinstance(part, str) and re.fullmatch(r"\w+", part, re.ASCII) for part in prefix):
            raise SettingsError(
                f"{key_prefix!r} cannot be a key prefix, since it also goes into the names of jobs.\n"
                'Use letters, digits and underscores, as in "north" or ["energy", "north"].'
            )
        return cls(prefix)

    def key(self, asset: str | dg.AssetKey) -> dg.AssetKey:
        return dg.AssetKey(asset if isinstance(asset, str) else asset.path).with_prefix(self.prefix)

    def name(self, name: str) -> str:
        """Returns the name of a job, op, group, resource, schedule or sensor."""
        return "_".join([*self.prefix, name])
