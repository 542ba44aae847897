"""Loadkin's wheel and the example of a method, installed by pip and used from outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.operations.lakes import FIRST_RUN_DAY, at, latest, lay_lake, readings

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PACKAGES = ("loadkin", "pipeline", "assets", "resources")
NOT_SOURCE = shutil.ignore_patterns("__pycache__", "build", "*.egg-info")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Built from copies, since a build leaves files beside the source. The dependencies are this environment's."""
    folder = tmp_path_factory.mktemp("installed")
    for name in PACKAGES:
        shutil.copytree(ROOT / name, folder / "project" / name, ignore=NOT_SOURCE)
    for name in ("pyproject.toml", "LICENSE", "README.md"):
        shutil.copy(ROOT / name, folder / "project")
    shutil.copytree(ROOT / "examples/method", folder / "method", ignore=NOT_SOURCE)
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check", "--quiet"]
    install = [sys.executable, "-m", "pip", "install", *offline, "--target", folder / "site"]
    subprocess.run([*install, folder / "project", folder / "method"], check=True)
    return folder / "site"


def python(site, folder, *words):
    """Runs Python with its home and temporary folder inside `folder`, so that whatever it leaves behind shows there."""
    variables = {
        "PYTHONPATH": str(site),
        "HOME": str(folder),
        "TMPDIR": str(folder),
        "PATH": f"{site / 'bin'}:{os.defpath}",
    }
    environment = {name: value for name, value in os.environ.items() if not name.startswith("XDG_")} | variables
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=folder, env=environment | {"MPLBACKEND": "agg"}, capture_output=True, text=True)


def succeeds(*given):
    done = python(*given)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_wheel_holds_every_file_of_the_source(site):
    def files(root):
        paths = (path for name in PACKAGES for path in (root / name).rglob("*") if "__pycache__" not in path.parts)
        return {path.relative_to(root) for path in paths if path.is_file() and path.suffix != ".md"}

    assert Path("loadkin/py.typed") in files(site) and files(ROOT) <= files(site)


def test_the_readmes_example_runs_as_pasted_with_no_dagster_and_leaves_no_file(site, tmp_path):
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    then = "import sys; print(loadkin.__file__, len(forecast), 'dagster' in sys.modules, 'loadkin.lake' in sys.modules)"
    last_line = succeeds(site, tmp_path, "-c", example + then).splitlines()[-1]
    assert last_line.split() == [f"{site}/loadkin/__init__.py", "48", "False", "False"]
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_using_it_leaves_nothing_in_the_package_that_pip_would_not_uninstall(site, tmp_path):
    succeeds(site, tmp_path, "-c", "from loadkin.code_version import library_version; library_version()")
    recorded = next(site.glob("loadkin-*.dist-info/RECORD")).read_text()
    files = [path for path in (site / "loadkin").rglob("*") if path.is_file() and path.suffix != ".pyc"]
    assert [path for path in files if f"{path.relative_to(site)}," not in recorded] == []


def test_the_added_method_passes_the_checks_and_serves_the_api(site, tmp_path):
    readings(0, FIRST_RUN_DAY).to_csv(tmp_path / "load.csv", index=False)
    script = """
import loadkin
loadkin.check_method("same-hour")
print(*loadkin.forecast(loadkin.read("load.csv"), method="same-hour").method.unique())
"""
    assert succeeds(site, tmp_path, "-c", script).split() == ["same-hour"]


def test_a_lake_chooses_it_by_name_and_retrains_it_when_its_code_changes_but_not_for_a_comment(site, tmp_path):
    copied_site = shutil.copytree(site, tmp_path / "site")
    folder = lay_lake(tmp_path / "lake", 'timezone = "UTC"\n[forecast]\nmethod = "same-hour"\n')
    run = (copied_site, tmp_path, copied_site / "bin/loadkin", "run", "--lake", folder)
    succeeds(*run)
    past = readings(FIRST_RUN_DAY - 14, FIRST_RUN_DAY, ["m1"])
    first = latest(folder).set_index(["meter_id", "interval_start"]).loc["m1", at(FIRST_RUN_DAY)]
    assert (first.method, first.q50) == ("same-hour", pytest.approx(np.median(past.kwh[::24]), rel=1e-5))
    source = copied_site / "same_hour.py"
    for old, new, retrained in (("# Else", "# If not,", False), ("context_days = 14", "context_days = 7", True)):
        source.write_text(source.read_text().replace(old, new))
        assert ("same-hour-2" in python(*run).stderr) == retrained
    assert 'Did you mean "same-hour"' in python(*run, "--method", "samehour").stderr
