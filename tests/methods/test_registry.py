"""Faulty packages. tests/test_installed.py has a sound one."""

import pytest

from loadkin.errors import SettingsError
from loadkin.methods.registry import get_method


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("absent", ["no_such_module:Own"], "cannot be loaded from no_such_module:Own .ModuleNotFoundError"),
        ("unfinished", ["loadkin:Method"], "cannot be loaded .*abstract"),
        ("function", ["math:sqrt"], "math:sqrt is not a subclass of loadkin.Method"),
        ("twice", ["one:Own", "other:Own"], "Several packages add"),
        ("a/b", ["one:Own"], "a slash or a comma"),
    ],
)
def test_an_entry_point_that_cannot_be_used_is_named(tmp_path, monkeypatch, name, values, message):
    for number, value in enumerate(values):
        (record := tmp_path / f"faulty{number}-1.dist-info").mkdir()
        (record / "METADATA").write_text(f"Name: faulty{number}\nVersion: 1\n")
        (record / "entry_points.txt").write_text(f"[loadkin.methods]\n{name} = {value}\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(SettingsError, match=message):
        get_method(name)
