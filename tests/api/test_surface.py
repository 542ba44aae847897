import pydoc
import re
import subprocess
import sys
from pathlib import Path

import pytest

import loadkin

pytestmark = pytest.mark.slow


def test_importing_loadkin_loads_no_library_and_no_submodule():
    script = "import sys, loadkin; print([m for m in sys.modules if m.startswith(('loadkin.', 'numpy', 'pandas'))])"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_the_public_names_are_those_that_the_manual_promises():
    page = (Path(__file__).parents[2] / "docs/interface.md").read_text()
    assert set(re.findall(r"`loadkin\.(\w+)`", page)) - {"toml", "methods"} == set(loadkin.__all__)
    assert all(getattr(loadkin, name) for name in loadkin.__all__)
    with pytest.raises(AttributeError, match="forcast"):
        loadkin.forcast  # noqa: B018


def test_help_on_the_package_shows_each_function_with_its_text():
    shown = pydoc.render_doc(loadkin, renderer=pydoc.plaintext)
    for name in (
        "read",
        "fit",
        "load",
        "score",
        "forecast",
        "forecast_totals",
        "backtest",
        "check",
        "plot",
        "open_lake",
        "check_method",
    ):
        assert f"{name}(" in shown and getattr(loadkin, name).__doc__.splitlines()[0] in shown
