"""Settings with some values changed, as a search, a request or an argument changes them."""

from typing import Any

from loadkin.settings import Settings
from loadkin.settings.section import Section


def with_fields(settings: Settings, section: str, **values: object) -> Settings:
    """Overrides fields of a section. The values are not checked, and one that is None changes nothing."""
    given = {name: value for name, value in values.items() if value is not None}
    return settings.model_copy(update={section: getattr(settings, section).model_copy(update=given)})


def with_values(settings: Settings, method: str, values: dict[str, Any]) -> Settings:
    """Sets fields of the method's section, except for those that the user has set."""
    section = section_of(settings, method)
    changed = section.model_validate(values | section.model_dump(exclude_unset=True))
    return settings.model_copy(update={"methods": settings.methods.model_copy(update={section_name(method): changed})})


def section_of(settings: Settings, method: str) -> Section:
    section: Section = getattr(settings.methods, section_name(method))
    return section


def section_name(method: str) -> str:
    return method.replace("-", "_")
