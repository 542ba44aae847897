import sys
from types import SimpleNamespace

import pytest

from tests.portfolios import simulated_history
from tests.stages.world import Toy, World


@pytest.fixture
def toy(monkeypatch):
    """Stands in for `auto`."""
    method = Toy()
    monkeypatch.setitem(sys.modules, "loadkin.methods.auto", SimpleNamespace(METHOD=method))
    return method


@pytest.fixture
def world(tmp_path, toy):
    return World(tmp_path, simulated_history(meters=4, days=70))
