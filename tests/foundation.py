"""The real Chronos models that tests download."""

import os

import pytest

from loadkin.errors import SettingsError
from loadkin.methods.chronos.model import load_pipeline

CHRONOS_2, SMALL = "amazon/chronos-2", "amazon/chronos-bolt-small"


def require_model(model):
    """Without a connection the test is skipped, but never in CI."""
    try:
        load_pipeline(str(model), "cpu")
    except SettingsError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))
