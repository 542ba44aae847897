"""`loadkin.toml`, as typed fields."""

import tomllib
from typing import Self

from pydantic import Field, ValidationError, model_validator

from loadkin.errors import SettingsError
from loadkin.settings.compute import ComputeSettings
from loadkin.settings.exchange import DeliverySettings, SourceSettings
from loadkin.settings.forecast import ForecastSettings, LongTermSettings, MeterSettings, TrainingSettings
from loadkin.settings.ingest import FileSettings
from loadkin.settings.methods import MethodSettings
from loadkin.settings.operations import AlertSettings, RetentionSettings, ScheduleSettings
from loadkin.settings.quality import DonorSettings, QualitySettings
from loadkin.settings.section import Section, Zone
from loadkin.settings.weather import WeatherSettings
from loadkin.times import HOURS_TO_THE_END_OF_TOMORROW

SETTINGS_FILE = "loadkin.toml"


class Settings(Section):
    timezone: Zone | None = None
    """The zone of meters that have none in the register or in their file's settings."""
    country: str | None = None
    """ISO country code for the holidays of meters that have none in the register."""
    subdivision: str | None = None
    """State or region code that goes with `country`."""
    seed: int = Field(default=0, ge=0, lt=2**31)
    """The same inputs and seed give the same forecast."""
    files: tuple[FileSettings, ...] = ()
    """How to read the files that match a pattern. Where several tables match a file, the later one wins, key by key."""
    meters: dict[str, MeterSettings] = Field(default_factory=dict)
    """Choices for one meter, under its id."""
    forecast: ForecastSettings = ForecastSettings()
    """What is forecast, and by which method."""
    long_term: LongTermSettings = LongTermSettings()
    """Forecasts of the months ahead."""
    training: TrainingSettings = TrainingSettings()
    """When models are trained, and which are kept."""
    methods: MethodSettings = MethodSettings()
    """The sizes and budgets of each method."""
    quality: QualitySettings = QualitySettings()
    """Thresholds of cleaning and of the verdicts."""
    donors: DonorSettings = DonorSettings()
    """How donors are ranked."""
    weather: WeatherSettings = WeatherSettings()
    """Fetching weather."""
    schedule: ScheduleSettings = ScheduleSettings()
    """When `loadkin ui` runs by itself."""
    alerts: AlertSettings = AlertSettings()
    """Whom to tell about a failure."""
    sources: tuple[SourceSettings, ...] = ()
    """A query whose rows each run fetches into the inbox."""
    deliveries: tuple[DeliverySettings, ...] = ()
    """An export that each live forecast is sent as, and where it goes."""
    retention: RetentionSettings = RetentionSettings()
    """How long the history of runs is kept."""
    compute: ComputeSettings = ComputeSettings()
    """The device and the cluster."""

    @model_validator(mode="after")
    def _reach_tomorrow(self) -> Self:
        if self.schedule.gate_closure and self.forecast.horizon_hours < HOURS_TO_THE_END_OF_TOMORROW:
            longer = self.forecast.model_copy(update={"horizon_hours": HOURS_TO_THE_END_OF_TOMORROW})
            object.__setattr__(self, "forecast", longer)  # It is frozen.
        return self

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        if len({source.name.lower() for source in self.sources}) < len(self.sources):
            raise ValueError("two sources have the same name. Give each its own.")
        if len(self.named_deliveries) < len(self.deliveries):
            raise ValueError("two deliveries have the same name. Give each its own.")
        return self

    @property
    def named_deliveries(self) -> dict[str, DeliverySettings]:
        return {each.name or f"delivery-{number}": each for number, each in enumerate(self.deliveries, 1)}

    @property
    def schedule_zone(self) -> str:
        return self.schedule.timezone or self.timezone or "UTC"

    def method_of(self, meter_id: str) -> str:
        meter_settings = self.meters.get(meter_id)
        return (meter_settings.method if meter_settings else None) or self.forecast.method


def parse_settings(content: bytes, where: str = SETTINGS_FILE) -> Settings:
    try:
        return Settings.model_validate(tomllib.loads(content.decode("utf-8-sig")))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        is_repeat = "twice" in str(error)  # As when an example is pasted below the headings that `init` wrote.
        remedy = "Move those keys under the first such heading." if is_repeat else "Mend it, and save it as UTF-8."
        raise SettingsError(f"{where}: this is not valid TOML ({error}).\n{remedy}") from error
    except ValidationError as error:
        faults = [
            f"{where}: {'.'.join(map(str, fault['loc'])) or 'top level'}: {fault['msg'].removeprefix('Value error, ')}"
            for fault in error.errors()
        ]
        raise SettingsError("\n".join(faults)) from error
