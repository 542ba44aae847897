"""Settings of the device and the cluster."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from loadkin.settings.section import Section


def check_device(name: str) -> str:
    if not re.fullmatch(r"auto|cpu|mps|cuda(:[0-9]{1,2})?", name):
        raise ValueError(f'"{name}" is not a device. Use "auto", "cpu", "mps", "cuda" or, say, "cuda:1".')
    return name


def check_scheduler(address: str) -> str:
    port = re.fullmatch(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[0-9a-fA-F:]+\]):([0-9]{1,5})", address)
    if not port or not 0 < int(port[1]) < 2**16:
        raise ValueError(f'"{address}" is not the address of a Dask scheduler. Write it as "tcp://HOST:8786".')
    return address


class ComputeSettings(Section):
    device: Annotated[str, AfterValidator(check_device)] = "auto"
    """`auto` (CUDA, else MPS, else CPU), `cpu`, `mps`, `cuda` or `cuda:N`. Each Dask worker finds its own."""
    threads: int = Field(default=1, ge=1)
    """The threads that a method may use, up to the cores that the process is allowed. More than one helps Chronos and
    the larger networks on an idle machine, and slows every method many times over on a busy one."""
    scheduler: Annotated[str, AfterValidator(check_scheduler)] | None = None
    """Address of a Dask scheduler, such as `tcp://127.0.0.1:8786`. Unset, all work stays in process."""
    shard_meters: int = Field(default=1000, ge=1)
    """The most meters in a [shard](scaling.md#shards). Fewer take less memory and more time."""
