"""Daily forecasts and weekly retraining, as `[schedule]` in `loadkin.toml` sets them."""

from datetime import time
from typing import get_args

import dagster as dg

from loadkin.errors import SettingsError
from loadkin.lake.lake import Lake
from loadkin.settings import Settings
from loadkin.settings.operations import Weekday, clock_time
from pipeline.first_files import AWAITING_READINGS, awaits_readings
from pipeline.jobs import FORECAST_JOB, GATE_JOB
from resources.namespace import Namespace


def settings_or_defaults(lake: Lake) -> Settings:
    """Returns the settings, or the defaults.

    With faulty settings runs must still start, since a failed run is what shows the fault to the user.
    """
    try:
        return lake.read_settings()
    except (SettingsError, OSError):
        return Settings()


def schedules_of(settings: Settings, names: Namespace, lake: Lake | None = None) -> list[dg.ScheduleDefinition]:
    wanted, schedules = settings.schedule, []

    def schedule(
        name: str, description: str, crons: list[str], retrain: bool = False, job: str = FORECAST_JOB
    ) -> dg.ScheduleDefinition:
        def tick(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
            if lake is not None and awaits_readings(lake):
                return dg.SkipReason(AWAITING_READINGS)
            return dg.RunRequest(run_config={"resources": {names.name("request"): {"config": {"retrain": retrain}}}})

        return dg.ScheduleDefinition(
            names.name(name),
            job_name=names.name(job),
            cron_schedule=crons if len(crons) > 1 else crons[0],
            execution_timezone=settings.schedule_zone,
            description=description,
            execution_fn=tick,
            default_status=dg.DefaultScheduleStatus.RUNNING,
        )

    if wanted.forecast_at:
        crons = sorted({_cron(at) for at in wanted.forecast_times})
        schedules.append(schedule("daily_forecast", "Forecasts whether or not files came.", crons))
    if wanted.gate_closure_run_at:
        crons = [_cron(wanted.gate_closure_run_at)]
        schedules.append(
            schedule("gate_closure", "Forecasts tomorrow in time for the gate closure.", crons, job=GATE_JOB)
        )
    if wanted.retrain_on != "never":
        crons = [_cron(clock_time(wanted.retrain_at), str(get_args(Weekday).index(wanted.retrain_on)))]
        schedules.append(schedule("weekly_retraining", "Trains the models anew.", crons, retrain=True))
    return schedules


def _cron(at: time, weekday: str = "*") -> str:
    return f"{at.minute} {at.hour} * * {weekday}"
