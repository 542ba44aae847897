"""Settings of fetching weather."""

from typing import Self

from pydantic import Field, HttpUrl, model_validator

from loadkin.settings.section import Section


class WeatherSettings(Section):
    fetch: bool = False
    """Fetch history and forecasts from Open-Meteo for meters with coordinates. Its free service is non-commercial."""
    latitude: float | None = Field(default=None, ge=-90, le=90)
    """Degrees north of meters that have no coordinates in the register."""
    longitude: float | None = Field(default=None, ge=-180, le=180)
    """Degrees east of those meters."""
    forecast_url: HttpUrl = HttpUrl("https://api.open-meteo.com/v1/forecast")
    """Where forecasts and the last few days come from. A subscriber or a self-hosted copy has another address."""
    history_url: HttpUrl = HttpUrl("https://archive-api.open-meteo.com/v1/archive")
    """Where older days come from."""
    timeout_seconds: float = Field(default=20, gt=0, le=600)
    """How long to wait for an answer. A request is tried three times."""
    calls_per_run: int = Field(default=2000, ge=1)
    """The most calls in one run, as Open-Meteo counts them: one for each four weeks of one place."""

    @model_validator(mode="after")
    def _coordinates_come_together(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("latitude and longitude go together. Set both, or neither.")
        return self
