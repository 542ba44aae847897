"""Finds a method by name, importing it only then, since PyTorch and LightGBM are slow to load."""

from functools import cache
from importlib import metadata

from loadkin.code_version import code_version
from loadkin.compute.imports import import_quickly
from loadkin.errors import SettingsError
from loadkin.methods.protocol import Method
from loadkin.settings.forecast import METHOD_GROUP, METHOD_NAMES, check_method_name

FALLBACK = "profile"
"""The method that serves a series when its own method cannot."""
REFERENCE = "last-week"
"""What skill is measured against."""

_FROM_PAPERS = ("fusion-adversarial", "tcn-bigru", "multi-energy-mmd", "quantile-seq2seq", "kshape-datn")
_INPUTS = ("loadkin.features.history", "loadkin.methods.protocol")  # They shape what any method is given.


def get_method(name: str | Method) -> Method:
    """The method of that name. An instance stands for itself."""
    if not isinstance(name, str):
        return name
    if name not in METHOD_NAMES:
        return _added_method(name)
    method: Method = import_quickly(_module_of(name)).METHOD
    return method


def is_registered(method: Method) -> bool:
    """Whether its name alone finds this very instance."""
    try:
        return get_method(method.name) is method
    except SettingsError:
        return False


def require_method(name: str) -> None:
    """Refuses a name that no method has, without importing any."""
    try:
        check_method_name(name)
    except ValueError as error:
        raise SettingsError(str(error)) from None


def method_version(name: str) -> str:
    """Returns the version of the code that shapes the method's models. The method is not imported."""
    return code_version(_module_of(name), *_INPUTS)


def _module_of(name: str) -> str:
    if name not in METHOD_NAMES:
        return _entry_point(name).module
    package = "loadkin.methods.papers" if name in _FROM_PAPERS else "loadkin.methods"
    return f"{package}.{name.replace('-', '_')}"


@cache
def _entry_point(name: str) -> metadata.EntryPoint:
    require_method(name)
    entry, *others = metadata.entry_points(group=METHOD_GROUP, name=name)
    if rivals := [other.value for other in others if other.value != entry.value]:
        raise SettingsError(
            f'Several packages add a method "{name}": {", ".join([entry.value, *rivals])}.\nUninstall all but one.'
        )
    if "/" in name or "," in name:  # It goes into the keys of stored forecasts, and into lists of methods.
        raise SettingsError(f'The method "{name}" has a slash or a comma in its name.\nRename its entry point.')
    return entry


@cache
def _added_method(name: str) -> Method:
    entry = _entry_point(name)
    try:
        loaded = entry.load()
        method = loaded() if isinstance(loaded, type) and issubclass(loaded, Method) else None
    except Exception as error:  # Another package's code can fail in any way.
        raise SettingsError(
            f'The method "{name}" cannot be loaded from {entry.value} ({type(error).__name__}: {error}).\n'
            "Mend or reinstall its package, or choose another method."
        ) from error
    if method is None:
        raise SettingsError(
            f'The method "{name}" cannot be used, as {entry.value} is not a subclass of loadkin.Method.\n'
            "Its entry point must name the class."
        )
    method.name = name
    return method
