"""The compute device and the Dask cluster. Each follows `[compute]` in `loadkin.toml` unless it is configured here."""

import dagster as dg
from pydantic import Field

from loadkin.cluster import workers_for
from loadkin.compute.device import find_device
from loadkin.compute.workers import Workers
from loadkin.errors import SettingsError
from loadkin.lake.lake import Lake
from loadkin.settings import Settings
from loadkin.settings.compute import check_device, check_scheduler

DEVICE_POOL = "device"
"""The Dagster pool of all that trains, so that a device runs one training at a time."""


class ComputeResource(dg.ConfigurableResource):
    """The device that models train on: CUDA, else MPS, else the CPU."""

    device: str | None = Field(default=None, description="auto, cpu, mps, cuda or cuda:N. Unset: as in loadkin.toml.")

    def wanted_device(self, settings: Settings) -> str:
        """A GPU that is named is looked for now, so that its absence stops the run before any work."""
        try:
            wanted = check_device(self.device or settings.compute.device)
        except ValueError as error:
            raise SettingsError(f"The compute resource: {error}") from error
        if wanted != "auto":
            find_device(wanted)
        return wanted


class ClusterResource(dg.ConfigurableResource):
    """The Dask cluster that the stages spread their work over. Without one, work stays in process."""

    scheduler: str | None = Field(default=None, description="Such as tcp://HOST:8786. Unset: as in loadkin.toml.")

    def workers(self, lake: Lake, settings: Settings) -> Workers:
        try:
            address = check_scheduler(self.scheduler) if self.scheduler else settings.compute.scheduler
        except ValueError as error:
            raise SettingsError(f"The cluster resource: {error}") from error
        return workers_for(address, lake)
