"""Keep a researcher's own `model.py`, or any other file of theirs, from being imported in place of ours."""

import importlib.util
import os
import sys
from importlib.machinery import PathFinder

PACKAGES = ("formats", "model", "transforms", "pipelines")

_ROOT = os.path.abspath(os.path.join(__file__, os.pardir, os.pardir, os.pardir))


def import_own_packages() -> None:
    """From beside this one, whatever comes earlier on the path."""
    if _is_run_as_module() and not sys.flags.safe_path and not os.path.samefile(sys.path[0] or ".", _ROOT):
        # `python -m` puts the working directory first, where a `random.py` would stand in for the library's too.
        del sys.path[0]
    for name in PACKAGES:
        if name in sys.modules:
            _check_is_ours(name)
        elif (spec := PathFinder.find_spec(name, [_ROOT])) and spec.loader:
            sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])


def _is_run_as_module() -> bool:
    """While Python looks for the module of `-m`, its name is the last word before the program's arguments."""
    return sys.argv[:1] == ["-m"] and "pipelines" in sys.orig_argv[-len(sys.argv)].removeprefix("-m").split(".")[:1]


def _check_is_ours(name: str) -> None:
    file = getattr(sys.modules[name], "__file__", None)
    if not file or not os.path.samefile(os.path.dirname(file), os.path.join(_ROOT, name)):
        raise ImportError(
            f"piano-corpus needs its own package {name!r}, but {file or sys.modules[name]} was imported under that "
            "name. Rename it, or start Python with -P."
        )
