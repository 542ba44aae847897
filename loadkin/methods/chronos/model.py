"""Loads a Chronos model through its makers' package, and forecasts contexts with it in batches."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from statistics import NormalDist
from typing import Any

import numpy as np

from loadkin.errors import SettingsError
from loadkin.methods.chronos.contexts import Context
from loadkin.quantiles import LEVELS, MEDIAN

_BATCH_SIZE = 32


@lru_cache(maxsize=1)
def load_pipeline(model: str, device: str) -> Any:
    """`model` is a name on the Hugging Face Hub, or a folder."""
    try:
        from chronos import BaseChronosPipeline, ForecastType
        from transformers.utils.logging import disable_progress_bar
    except ImportError as error:
        raise SettingsError(
            "The methods chronos and ensemble need the chronos-forecasting package, which is not installed.\n"
            "Install Loadkin with its foundation extra, as in `pip install '.[foundation]'`, or use the method auto."
        ) from error
    disable_progress_bar()
    try:
        pipeline = BaseChronosPipeline.from_pretrained(model, device_map=device)
    except Exception as error:  # The hub's client, transformers and safetensors each have errors of their own.
        cause = " ".join(str(error).split())[:200]
        raise SettingsError(
            f'The Chronos model "{model}" cannot be loaded ({cause}).\n'
            "Check the name and the connection to huggingface.co, or download the model elsewhere and give its "
            "folder as `model` under [methods.chronos]."
        ) from error
    if pipeline.forecast_type != ForecastType.QUANTILES:
        raise SettingsError(
            f'The Chronos model "{model}" draws samples, and Loadkin needs one that gives quantiles.\n'
            'Set model = "amazon/chronos-2" under [methods.chronos].'
        )
    return pipeline


def predict(pipeline: Any, contexts: Sequence[Context]) -> np.ndarray:
    """[contexts, horizon, quantiles]. A batch is padded to its longest context, so like lengths go together."""
    batches = defaultdict(list)
    for place, context in enumerate(contexts):
        batches[context.steps, tuple(context.covariates), len(context.load) // 48].append(place)
    forecasts = np.empty((len(contexts), len(contexts[0].wanted), len(LEVELS)))
    for places in batches.values():
        for first in range(0, len(places), _BATCH_SIZE):
            batch = places[first : first + _BATCH_SIZE]
            for place, quantiles in zip(batch, _quantiles(pipeline, [contexts[item] for item in batch]), strict=True):
                forecasts[place] = quantiles[contexts[place].wanted]
    return np.sort(forecasts, axis=-1)


def _quantiles(pipeline: Any, contexts: list[Context]) -> np.ndarray:
    """[contexts, steps, quantiles]"""
    import torch
    from chronos import ChronosBoltPipeline

    inputs: list[Any]
    if isinstance(pipeline, ChronosBoltPipeline):  # It takes no covariates.
        inputs = [torch.as_tensor(context.load) for context in contexts]
    else:
        inputs = [
            {
                "target": item.load,
                "past_covariates": {name: values[: len(item.load)] for name, values in item.covariates.items()},
                "future_covariates": {name: values[len(item.load) :] for name, values in item.covariates.items()},
            }
            for item in contexts
        ]
    # A level beyond those that the model knows is reached from its outermost one, as in a normal distribution.
    known = np.clip(LEVELS, min(pipeline.quantiles), max(pipeline.quantiles)).tolist()
    reach = [
        1 if level == asked else NormalDist().inv_cdf(level) / NormalDist().inv_cdf(asked)
        for level, asked in zip(LEVELS, known, strict=True)
    ]
    predicted, _ = pipeline.predict_quantiles(inputs, prediction_length=contexts[0].steps, quantile_levels=known)
    quantiles = np.array([item.float().cpu().numpy().reshape(-1, len(LEVELS)) for item in predicted], np.float64)
    return np.asarray(quantiles[..., [MEDIAN]] + (quantiles - quantiles[..., [MEDIAN]]) * reach)
