"""What shapes a model besides its data: the settings and the code."""

from typing import Any

from loadkin.fingerprint import fingerprint
from loadkin.methods.registry import method_version
from loadkin.settings import Settings
from loadkin.settings.overrides import section_name


def configuration(settings: Settings, method: str) -> dict[str, Any]:
    """The settings, as the records of models name them."""
    section = dict(settings.methods).get(section_name(method))
    values = section.model_dump_json() if section else "{}"
    if method == "ensemble":
        values = settings.methods.model_dump_json(include={"auto", "chronos"})
    return {
        "horizon_hours": settings.forecast.horizon_hours,
        "seed": settings.seed,
        "settings": values,
    }


def configuration_fingerprint(settings: Settings, method: str) -> str:
    inputs = settings.training.history_days, *sorted(settings.forecast.covariates)
    return fingerprint(configuration(settings, method), *inputs, method_version(method))
