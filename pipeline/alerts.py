"""Calls the user's webhook about a run that failed, or a check that newly fails."""

import json
import logging
import urllib.request
from collections.abc import Collection
from http.client import HTTPException
from typing import Any
from urllib.parse import urlsplit

import dagster as dg

from assets.checks import (
    DELIVERIES_ARRIVE,
    CheckState,
    delivery_finding,
    expectation_findings,
    file_finding,
    method_finding,
    source_finding,
)
from loadkin.errors import LoadkinError
from loadkin.lake.lake import Lake
from loadkin.text import some_names
from pipeline.failures import failed_elsewhere, failure_of

TIMEOUT_SECONDS = 10

logger = logging.getLogger(__name__)


def alert_about(instance: dg.DagsterInstance, lake: Lake, run_id: str, steps: Collection[str] | None = None) -> None:
    """Sends an alert for a run that has ended, or these steps of it.

    An alert that cannot be sent is logged, and fails nothing.
    """
    try:
        alerts = lake.read_settings().alerts
        if alerts.webhook is None:
            return
        about = {"lake": lake.storage.location(), "run_id": run_id}
        run = instance.get_run_by_id(run_id)
        if run is not None and run.is_failure and not failed_elsewhere(instance, run_id, steps):
            text = f"A Loadkin run failed. {failure_of(instance, run_id, steps).message}"
            _send(alerts.webhook, {"event": "run_failed", "text": text, **about})
        findings = _findings_of(instance, lake, run_id, steps)
        if not alerts.on_checks:  # A forecast that does not arrive is as bad as a run that fails.
            findings = [finding for finding in findings if finding.spec == DELIVERIES_ARRIVE]
        _alert_about_checks(instance, alerts.webhook, about, findings)
    except LoadkinError as error:
        logger.debug("No alert was sent: %s", error)  # The run met the same fault, and has reported it.


def _findings_of(
    instance: dg.DagsterInstance, lake: Lake, run_id: str, steps: Collection[str] | None
) -> list[CheckState]:
    """The checks that are still as this run left them. Any that a later run has changed are told with that run."""
    events = instance.all_logs(run_id, of_type=dg.DagsterEventType.ASSET_CHECK_EVALUATION)
    results = [
        event.get_dagster_event().asset_check_evaluation_data
        for event in events
        if steps is None or event.step_key in steps
    ]
    findings = [method_finding(lake), file_finding(lake), *expectation_findings(lake)]
    findings += [source_finding(lake), delivery_finding(lake)]
    return [finding for finding in findings if any(map(finding.is_result, results))]


def _alert_about_checks(
    instance: dg.DagsterInstance, webhook: str, about: dict[str, str], findings: list[CheckState]
) -> None:
    """A meter that stays faulty fails its check in every run, and is worth one message."""
    key = f"loadkin/failing/{about['lake']}"
    told: dict[str, list[str]] = json.loads(instance.run_storage.get_cursor_values({key}).get(key, "{}"))
    failing = {finding.spec.name: list(finding.names) for finding in findings if not finding.passed}
    new = {check: sorted(set(names) - set(told.get(check, ()))) for check, names in failing.items()}
    new = {check: names for check, names in new.items() if names or check not in told}
    text = "Loadkin's checks failed. " + " ".join(f"{check}: {some_names(names)}." for check, names in new.items())
    if not new or _send(webhook, {"event": "checks_failed", "text": text, "checks": new, **about}):
        untouched = told.keys() - {finding.spec.name for finding in findings}
        instance.run_storage.set_cursor_values({key: json.dumps({check: told[check] for check in untouched} | failing)})


def _send(webhook: str, message: dict[str, Any]) -> bool:
    try:
        request = urllib.request.Request(webhook, json.dumps(message).encode(), {"Content-Type": "application/json"})
        urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS).close()
    except (OSError, HTTPException, ValueError) as error:
        # The path of a webhook is its secret, so only the host is named.
        cause = error if isinstance(error, OSError) else "not a valid address or reply"
        logger.warning("The webhook at %s could not be called (%s).", urlsplit(webhook).hostname, cause)
        return False
    return True
