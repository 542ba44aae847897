import importlib
import itertools
import sys
from pathlib import Path

import pytest

import loadkin
from loadkin import times
from loadkin.code_version import code_version, source_files
from loadkin.settings.forecast import METHOD_NAMES

FILES = {
    "__init__.py": "",
    "method.py": '''"""A method."""
from typing import TYPE_CHECKING
from . import scaling

if TYPE_CHECKING:
    from .report import Page

def forecast(load):
    """Twice the load."""
    from .network.layers import depth
    return scaling.scale(load) * depth  # Why not.
''',
    "scaling.py": "def scale(load):\n    return 2 * load\n",
    "report.py": "class Page: ...\n",
    "network/__init__.py": "",
    "network/layers.py": "import no_such_library\ndepth = 1\n",
    "network/weights.bin": "1 2 3",
    "network/tables/words.toml": "a = 1",
    "network/CARD.md": "A model card.",
    "other/__init__.py": "from . import method\n",
    "other/weights.bin": "4 5 6",
}
_numbers = itertools.count()


@pytest.fixture
def version_with(tmp_path, monkeypatch):
    """Returns the version of the package above, after some replacements in one of its files."""

    def version(changed="", *replacements):
        folder = tmp_path / str(next(_numbers))
        for name, text in FILES.items():
            for old, new in replacements if name == changed else ():
                assert old in text
                text = text.replace(old, new)
            (folder / "package" / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / "package" / name).write_text(text)
        monkeypatch.syspath_prepend(folder)
        forget_versions()
        return code_version("package.method")

    yield version
    forget_versions()


def forget_versions():
    for value in vars(sys.modules["loadkin.code_version"]).values():
        getattr(value, "cache_clear", lambda: None)()


@pytest.mark.parametrize(
    "change",
    [
        ("method.py", ("# Why not.", "# Because."), ("Twice the load.", "Doubles."), ("A method.", "The method.")),
        ("scaling.py", ("2 * load", "(\n        2*load\n    )\n\n")),
        ("report.py", ("...", "title = 1")),
        ("network/CARD.md", ("model", "longer")),
        ("other/weights.bin", ("4", "7")),
    ],
    ids=lambda change: change[0],
)
def test_words_for_people_formatting_and_what_is_not_imported_leave_the_version(version_with, change):
    assert version_with(*change) == version_with()


@pytest.mark.parametrize(
    "change",
    [
        ("method.py", ("* depth", "+ depth")),
        ("scaling.py", ("2 * load", "2.0 * load")),
        ("network/layers.py", ("depth = 1", "depth = 2")),
        ("network/weights.bin", ("3", "4")),
        ("network/tables/words.toml", ("1", "2")),
    ],
    ids=lambda change: change[0],
)
def test_code_that_is_imported_even_late_and_the_data_beside_it_change_the_version(version_with, change):
    assert version_with(*change) != version_with()
    assert "package" not in sys.modules


def test_what_is_kept_of_a_parsed_file_is_not_used_once_the_file_has_changed(version_with, tmp_path):
    before = version_with()
    assert list(tmp_path.glob("*/__pycache__/package.scaling.*.version"))
    forget_versions()
    assert code_version("package.method") == before
    next(tmp_path.glob("*/package/scaling.py")).write_text(FILES["scaling.py"].replace("2", "3"))
    forget_versions()
    assert code_version("package.method") != before


def test_a_method_rests_on_the_features_and_on_no_other_paper_stage_or_report():
    modules = set(source_files("loadkin.methods.papers.tcn_bigru"))
    assert {"loadkin.features.calendar", "loadkin.similarity.kmedoids", "loadkin.transfer.loop"} <= modules
    others = {name.replace("-", "_") for name in METHOD_NAMES if name != "tcn-bigru"}
    packages = ("loadkin.methods", "loadkin.methods.papers")
    assert not modules & {f"{package}.{name}" for package in packages for name in others}
    assert not [name for name in modules if name.startswith(("loadkin.reports", "loadkin.stages", "loadkin.lake"))]


def test_no_constant_that_shapes_a_result_hides_in_the_settings_which_versions_pass_over():
    for file in (Path(loadkin.__file__).parent / "settings").glob("*.py"):
        module = importlib.import_module(f"loadkin.settings.{file.stem}".removesuffix(".__init__"))
        numbers = {name for name, value in vars(module).items() if name.isupper() and isinstance(value, int | float)}
        assert numbers <= set(vars(times)), file.name
