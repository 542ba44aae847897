"""An ensemble as `Weights` and back, also from the files of earlier releases; and the starter that Loadkin ships."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from loadkin.errors import CannotServeError
from loadkin.evaluation.calibration import for_every_cell
from loadkin.features.drivers import DRIVERS
from loadkin.methods.auto.architecture import Architecture
from loadkin.methods.auto.calendars import RELATED_DAYS
from loadkin.methods.auto.ensemble import Ensemble
from loadkin.methods.auto.layouts import Layout, layouts_of, width_of
from loadkin.methods.auto.network import Network
from loadkin.methods.protocol import Weights
from loadkin.transfer.loop import tensors_of

STARTER_FILE = Path(__file__).with_name("starter.safetensors")

# The files of format versions 1 and 2 do not list their inputs. Each layer had its layout up to this feature.
_LAST_FEATURES_OF_VERSION_1 = {
    "day_load": "size",
    "day_setting.0": "weather_known",
    "day_query": "mean_day",
    "attention_bias": "log_age",
    "summary.1": "before_a_day_off_ahead",
    "to_all_hours": "summary",
    "hour_input": "shapes",
    "head": "climatology_weight",
}
_LAST_FEATURES_OF_VERSION_2 = {
    "day_setting.0": "year_end_ahead",
    "day_query": "cycle_strength",
    "summary.1": "cycle_strength",
    "to_all_hours": "summary",
    "hour_input": "absolute_level",
    "head": "skew",
}
_LAYERS_ADDED_SINCE_VERSION_2 = ("memory.", "donors.")
# Later files list their inputs. Those of release 0.3.0 end with these features, in the layers that have grown since.
_LAST_FEATURES_OF_RELEASE_3 = {
    "day_query": "earlier_schedule_changes",
    "summary.1": "earlier_schedule_changes",
    "hour_input": "donor_spreads",
}
_FORMER_NAMES = {"attention_bias.weight": "liking.weight"}


@cache
def starter() -> Weights:
    return Weights.from_bytes(STARTER_FILE.read_bytes())


def inputs_of(architecture: Architecture, last_features: Mapping[str, str] | None = None) -> list[str]:
    """Lists all that decides which weight meets which number, in order. A layer may end early, at its last feature."""
    features = [
        f"{layer}: {name} ({width})"
        for layer, layout in layouts_of(architecture).items()
        for name, width in _up_to(layout, (last_features or {}).get(layer)).items()
    ]
    return [*(f"weather: {name}" for name in DRIVERS), *(f"related day: {name}" for name in RELATED_DAYS), *features]


def architecture_of(weights: Weights) -> Architecture:
    """From the model's own record, since it may have been trained under other settings than today's."""
    record = weights.metadata
    if "architecture" in record:
        return Architecture(**record["architecture"])
    return Architecture.small(record["width"], magnifies_steady_loads=False)


def weights_of(ensemble: Ensemble, **metadata: Any) -> Weights:
    tensors = {
        f"{number}.{name}": tensor
        for number, member in enumerate(ensemble.members)
        for name, tensor in tensors_of(member).items()
    }
    architecture = ensemble.members[0].architecture
    record = {"members": len(ensemble.members), "architecture": asdict(architecture), "inputs": inputs_of(architecture)}
    return Weights(tensors, record | {"conformal_scales": ensemble.conformal_scales.tolist()} | metadata)


def ensemble_of(weights: Weights, device: str, dropout: float = 0.0) -> Ensemble:
    """Raises `CannotServeError` unless the weights are of exactly this network, or of an earlier release's."""
    record, architecture = weights.metadata, architecture_of(weights)
    last_features = _last_features(record, architecture)
    members = [Network(architecture, dropout) for _ in range(record["members"])]
    for number, member in enumerate(members):
        prefix = f"{number}."
        stored = {
            name.removeprefix(prefix): array for name, array in weights.tensors.items() if name.startswith(prefix)
        }
        if "inputs" not in record:
            added = tensors_of(member).items()
            stored |= {name: array for name, array in added if name.startswith(_LAYERS_ADDED_SINCE_VERSION_2)}
        _load(member, _migrated(member, stored, last_features) if last_features else stored)
    scales = record["conformal_scales" if "architecture" in record else "stretch"]
    return Ensemble([member.to(device).eval() for member in members], for_every_cell(scales))


def _last_features(record: Mapping[str, Any], architecture: Architecture) -> Mapping[str, str]:
    """Returns where a stored network's layers end, for those that have grown since its release."""
    if "inputs" not in record:
        return _LAST_FEATURES_OF_VERSION_2 if "architecture" in record else _LAST_FEATURES_OF_VERSION_1
    for last_features in ({}, _LAST_FEATURES_OF_RELEASE_3):
        if record["inputs"] == inputs_of(architecture, last_features):
            return last_features
    differing = sorted(set(record["inputs"]).symmetric_difference(inputs_of(architecture)))
    raise _mismatch(f"its inputs differ from this code's in {', '.join(differing[:3]) or 'their order'}")


def _up_to(layout: Layout, last_feature: str | None) -> Layout:
    return dict(list(layout.items())[: list(layout).index(last_feature) + 1]) if last_feature else layout


def _migrated(network: Network, stored: Mapping[str, np.ndarray], last_features: Mapping[str, str]) -> dict[str, Any]:
    """Gives each feature that was added since weights of zero, so that it does not move a forecast."""
    migrated = {}
    for name in network.state_dict():
        layer, kind = name.rpartition(".")[::2]
        array = stored.get(name, stored.get(_FORMER_NAMES.get(name, name)))
        if array is not None and layer in last_features and (kind == "weight" or layer == "head"):
            layout, axis = network.layouts[layer], int(layer != "head")
            added = width_of(layout) - width_of(_up_to(layout, last_features[layer]))
            array = np.pad(array, [(0, added * (dimension == axis)) for dimension in range(array.ndim)])
        if array is not None:
            migrated[name] = array
    return migrated


@torch.no_grad()
def _load(network: Network, stored: Mapping[str, np.ndarray]) -> None:
    parameters = dict(network.named_parameters())
    for name in sorted(parameters.keys() ^ stored.keys()):
        raise _mismatch(f"only one of the two has {name}")
    for name, parameter in parameters.items():
        if stored[name].shape != parameter.shape:
            raise _mismatch(
                f"{name} has the shape {stored[name].shape}, where this code needs {tuple(parameter.shape)}"
            )
        parameter.copy_(torch.tensor(stored[name]))


def _mismatch(detail: str) -> CannotServeError:
    return CannotServeError(f"the stored network does not fit this version of Loadkin: {detail}")
