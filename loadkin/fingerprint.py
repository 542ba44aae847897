"""Fingerprints of content and settings, by which a stage knows that its work is already done."""

import hashlib
import json

import pandas as pd
from pydantic import BaseModel


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def frame_digest(frame: pd.DataFrame) -> str:
    return digest(pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes())


def fingerprint(*ingredients: object) -> str:
    """One short string for any mix of JSON values, times and settings sections."""
    return digest(json.dumps(ingredients, sort_keys=True, default=_plain).encode())


def _plain(value: object) -> object:
    return value.model_dump(mode="json") if isinstance(value, BaseModel) else str(value)
