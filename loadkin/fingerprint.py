"""Fingerprints of content and settings, by which a stage knows that its work is already done."""

import hashlib
import json
from typing import IO

import pandas as pd
from pydantic import BaseModel


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def file_digest(file: IO[bytes]) -> str:
    """Returns the `digest` of a file's content, which is not held whole. The file is left at its start."""
    hasher = hashlib.sha256()
    file.seek(0)
    while piece := file.read(2**22):
        hasher.update(piece)
    file.seek(0)
    return hasher.hexdigest()[:32]


def frame_digest(frame: pd.DataFrame) -> str:
    return digest(pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes())


def fingerprint(*ingredients: object) -> str:
    """One short string for any mix of JSON values, times and settings sections."""
    return digest(json.dumps(ingredients, sort_keys=True, default=_plain).encode())


def _plain(value: object) -> object:
    return value.model_dump(mode="json") if isinstance(value, BaseModel) else str(value)
