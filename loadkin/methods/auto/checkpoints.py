"""An ensemble as `Weights` and back, also from the files of earlier releases; and the starter that Loadkin ships."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from loadkin.methods.auto.ensemble import Ensemble
from loadkin.methods.auto.network import Architecture, Network
from loadkin.methods.protocol import Weights
from loadkin.transfer.loop import tensors_of

STARTER_FILE = Path(__file__).with_name("starter.safetensors")
_FORMER_NAMES = {"attention_bias.weight": "liking.weight"}


@cache
def starter() -> Weights:
    return Weights.from_bytes(STARTER_FILE.read_bytes())


def weights_of(ensemble: Ensemble, **metadata: Any) -> Weights:
    tensors = {
        f"{number}.{name}": tensor
        for number, member in enumerate(ensemble.members)
        for name, tensor in tensors_of(member).items()
    }
    own = {"members": len(ensemble.members), "architecture": asdict(ensemble.members[0].architecture)}
    return Weights(tensors, own | {"conformal_scales": ensemble.conformal_scales.tolist()} | metadata)


def ensemble_of(weights: Weights, device: str, dropout: float = 0.0) -> Ensemble:
    """From the model's own record, since it may have been trained under other settings than today's."""
    record = weights.metadata
    if "architecture" in record:
        architecture, scales = Architecture(**record["architecture"]), record["conformal_scales"]
    else:  # Of release 0.1.
        architecture, scales = Architecture.small(record["width"]), record["stretch"]
    with torch.random.fork_rng(devices=[]):
        members = [Network(architecture, dropout) for _ in range(record["members"])]
    for number, member in enumerate(members):
        _load(member, weights.tensors, f"{number}.")
    return Ensemble([member.to(device).eval() for member in members], np.array(scales))


@torch.no_grad()
def _load(network: Network, tensors: Mapping[str, np.ndarray], prefix: str) -> None:
    """An input or output that was added since gets weights of zero, which leave the forecast as it was."""
    for name, parameter in network.named_parameters():
        stored = tensors[prefix + (name if prefix + name in tensors else _FORMER_NAMES.get(name, name))]
        parameter.zero_()[tuple(map(slice, stored.shape))] = torch.tensor(stored)
