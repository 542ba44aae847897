"""Why a run failed, from its events."""

from collections.abc import Collection
from dataclasses import dataclass

import dagster as dg

_OWN_FAILURES = {dg.DagsterEventType.STEP_FAILURE, dg.DagsterEventType.RESOURCE_INIT_FAILURE}


@dataclass(frozen=True)
class RunFailure:
    message: str
    traceback: str = ""
    """The traceback is kept only for a fault in Loadkin itself, since a bug report needs it."""
    interrupted: bool = False


def was_killed(instance: dg.DagsterInstance, run: dg.DagsterRun) -> bool:
    """It failed, yet none of its steps lived to say so."""
    return run.is_failure and not instance.all_logs(run.run_id, of_type=_OWN_FAILURES)


def failed_elsewhere(instance: dg.DagsterInstance, run_id: str, steps: Collection[str] | None) -> bool:
    """Some of its steps failed, but none of these."""
    return bool(_failures(instance, run_id, None)) and not _failures(instance, run_id, steps)


def _failures(instance: dg.DagsterInstance, run_id: str, steps: Collection[str] | None) -> list[dg.EventLogEntry]:
    entries = instance.all_logs(run_id, of_type=_OWN_FAILURES)
    return [entry for entry in entries if steps is None or entry.step_key is None or entry.step_key in steps]


def failure_of(instance: dg.DagsterInstance, run_id: str, steps: Collection[str] | None = None) -> RunFailure:
    """Returns the run's failure. With `steps`, the failures of others are passed over."""
    for entry in _failures(instance, run_id, steps):
        data = entry.get_dagster_event().event_specific_data
        told, error = getattr(data, "user_failure_data", None), getattr(data, "error", None)
        if told and told.description:
            return RunFailure(told.description)
        if error and error.cls_name in (dg.DagsterExecutionInterruptedError.__name__, KeyboardInterrupt.__name__):
            return RunFailure("It was interrupted. The next run finishes its work.", interrupted=True)
        if error:
            error = error.cause or error  # Under the wrapping that Dagster adds.
            cause = error.message.strip()
            return RunFailure(f"Loadkin met a fault of its own in {entry.step_key}: {cause}", error.to_string())
    ends = instance.all_logs(run_id, of_type=dg.DagsterEventType.RUN_FAILURE)
    message = (ends[-1].get_dagster_event().message if ends else None) or "The run did not finish."
    # Dagster has no field for a signal that came between two steps.
    return RunFailure(message, interrupted="interrupted" in message)
