"""The base of every table in `loadkin.toml`."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from functools import cache
from typing import Annotated, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from pydantic import AfterValidator, BaseModel, ConfigDict, model_validator


class Section(BaseModel):
    """The docstring under each field is its entry in the settings reference."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in values if isinstance(values, dict) else ():
            if key not in known:
                raise ValueError(f'there is no setting "{key}". {suggest(key, known)}')
        return values


def suggest(word: str, known: list[str]) -> str:
    return did_you_mean(word, known).strip() or f"Use one of: {', '.join(known)}."


def did_you_mean(word: str, known: Iterable[str] | Mapping[str, str], likeness: float = 0.6) -> str:
    """Returns a sentence that suggests the nearest known name, or "". A mapping leads from aliases to those names."""
    names = known if isinstance(known, Mapping) else {name: name for name in known}
    folded = {name.casefold(): meant for name, meant in names.items()}
    nearest = get_close_matches(word.casefold(), folded, n=1, cutoff=likeness)
    return f' Did you mean "{folded[nearest[0]]}"?' if nearest else ""


def check_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'"{name}" is not a time zone.{_zone_hint(name)}') from None
    return name


@cache
def _zone_hint(name: str) -> str:
    zones = sorted(available_timezones())
    by_city = {zone.rpartition("/")[2]: zone for zone in zones}
    hint = did_you_mean(name, by_city | {zone: zone for zone in zones}, likeness=0.8)
    return hint or ' Use a name such as "Europe/London" or "UTC".'


Zone = Annotated[str, AfterValidator(check_zone)]
