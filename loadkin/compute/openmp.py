"""Loads LightGBM so that it can share a process with PyTorch.

On macOS each brings its own OpenMP runtime, and threads in the one that is loaded second crash the process
(https://github.com/pytorch/pytorch/issues/191933). So there PyTorch comes first, and LightGBM keeps to one thread.
"""

import platform
from importlib import import_module
from types import ModuleType

from loadkin.errors import SettingsError


def import_lightgbm() -> ModuleType:
    on_macos = platform.system() == "Darwin"
    if on_macos:
        import_module("torch")
    try:
        lightgbm = import_module("lightgbm")
    except OSError as error:
        install = "`brew install libomp`" if on_macos else "`apt-get install libgomp1` or the like"
        raise SettingsError(
            f"The method lightgbm cannot load LightGBM's library ({' '.join(str(error).split())[:200]}).\n"
            f"It needs OpenMP. Get that with {install}, or use the method auto."
        ) from error
    if on_macos:
        lightgbm.basic._LIB.LGBM_SetMaxThreads(1)  # Unlike `num_threads`, it also holds while a model is loaded.
    return lightgbm
