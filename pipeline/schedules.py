"""Daily forecasts and weekly retraining, as `[schedule]` in `loadkin.toml` sets them."""

from typing import get_args

import dagster as dg

from loadkin.errors import SettingsError
from loadkin.lake.lake import Lake
from loadkin.settings import Settings
from loadkin.settings.operations import Weekday
from pipeline.jobs import FORECAST_JOB
from resources.namespace import Namespace


def settings_or_defaults(lake: Lake) -> Settings:
    """With faulty settings runs must still start, since a failed run is what shows the fault to the user."""
    try:
        return lake.read_settings()
    except (SettingsError, OSError):
        return Settings()


def schedules_of(settings: Settings, names: Namespace) -> list[dg.ScheduleDefinition]:
    wanted, schedules = settings.schedule, []
    zone = wanted.timezone or settings.timezone or "UTC"

    def schedule(name: str, description: str, crons: list[str], retrain: bool = False) -> dg.ScheduleDefinition:
        return dg.ScheduleDefinition(
            names.name(name),
            job_name=names.name(FORECAST_JOB),
            cron_schedule=crons if len(crons) > 1 else crons[0],
            execution_timezone=zone,
            description=description,
            run_config={"resources": {names.name("request"): {"config": {"retrain": retrain}}}},
            default_status=dg.DefaultScheduleStatus.RUNNING,
        )

    if wanted.forecast_at:
        crons = sorted({_cron(time) for time in wanted.forecast_at})
        schedules.append(schedule("daily_forecast", "Forecasts whether or not files came.", crons))
    if wanted.gate_closure:
        crons = [_cron(wanted.gate_closure, minutes_before=wanted.gate_margin_minutes)]
        schedules.append(schedule("gate_closure", "Forecasts tomorrow in time for the gate closure.", crons))
    if wanted.retrain_on != "never":
        crons = [_cron(wanted.retrain_at, str(get_args(Weekday).index(wanted.retrain_on)))]
        schedules.append(schedule("weekly_retraining", "Trains the models anew.", crons, retrain=True))
    return schedules


def _cron(time: str, weekday: str = "*", minutes_before: int = 0) -> str:
    """It is never earlier than midnight, since from the day before, tomorrow is another day."""
    hour, minute = map(int, time.split(":"))
    hour, minute = divmod(max(60 * hour + minute - minutes_before, 0), 60)
    return f"{minute} {hour} * * {weekday}"
