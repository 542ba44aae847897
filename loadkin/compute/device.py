"""Finds the device that models train on. PyTorch is slow to load, so it is imported only if it has to be asked."""

from functools import cache
from importlib import metadata

from loadkin.errors import ComputeError

_REMEDY = 'Set device = "auto" under [compute] in loadkin.toml. `loadkin doctor` shows what was found.'


def find_device(wanted: str) -> str:
    """The device of this process, as PyTorch names it: for `auto`, CUDA, else MPS, else the CPU."""
    if wanted == "cpu":
        return "cpu"
    present = gpus()
    if wanted == "auto":
        return present[0] if present else "cpu"
    name = "cuda:0" if wanted == "cuda" else wanted
    if name in present:
        return name
    if is_cpu_build():
        reason = "this PyTorch is built for the CPU alone (see pytorch.org for one that is built for your GPU)"
    else:
        reason = f"PyTorch finds only {', '.join(present)}" if present else "PyTorch finds no GPU"
    raise ComputeError(f'The device "{wanted}" was asked for, but {reason}.\n{_REMEDY}')


def gpus() -> list[str]:
    """The GPUs that this process may use, the preferred one first."""
    if is_cpu_build():
        return []
    import torch

    cuda = [f"cuda:{number}" for number in range(torch.cuda.device_count())] if torch.cuda.is_available() else []
    return cuda + (["mps"] if torch.backends.mps.is_available() else [])


def describe_device(device: str) -> str:
    """The device with its make, such as `cuda:0 (NVIDIA L4)`."""
    if not device.startswith("cuda"):
        return device
    import torch

    return f"{device} ({torch.cuda.get_device_name(device)})"


@cache
def is_cpu_build() -> bool:
    return metadata.version("torch").endswith("+cpu")
