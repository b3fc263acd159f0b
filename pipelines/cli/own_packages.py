"""Import this project's top-level packages, and detect a user's own modules with the same names.

Only the standard library is imported here, because `piano_corpus` runs this file before any of those packages.
"""

import importlib.util
import os
import sys
import warnings
from importlib.machinery import PathFinder
from pathlib import Path

PACKAGES = ("formats", "model", "transforms", "pipelines")

_ROOT = os.path.abspath(os.path.join(__file__, os.pardir, os.pardir, os.pardir))


def import_own_packages() -> None:
    """Import `PACKAGES` from this installation, whatever comes earlier on `sys.path`.

    Raises `ImportError` if a user's module has already been imported under one of the names. If one is only on the
    path, ours takes its place, with a warning unless this process is one of our commands.
    """
    is_run_as_module = _is_run_as_module()
    if is_run_as_module and not sys.flags.safe_path and not os.path.samefile(sys.path[0] or ".", _ROOT):
        # `python -m` puts the working directory first, where a `random.py` would replace the standard library's too.
        del sys.path[0]
    is_command = is_run_as_module or os.path.basename("".join(sys.argv[:1])).startswith("piano-corpus")
    for name in PACKAGES:
        other = _users_module(name)
        if other and name in sys.modules:
            raise _name_clash(name, other)
        if other and not is_command:
            warnings.warn(f"`import {name}` now gives piano-corpus's package, not your {other}.", stacklevel=3)
        if not _is_imported(name) and (spec := PathFinder.find_spec(name, [_ROOT])) and spec.loader:
            sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])


def check_no_name_clash() -> None:
    """Raise `ImportError` if a user's module, imported or on `sys.path`, has the name of one of `PACKAGES`."""
    for name in PACKAGES:
        if other := _users_module(name):
            raise _name_clash(name, other)


def _is_run_as_module() -> bool:
    """While Python looks for the module of `-m`, its name is the last word before the program's arguments."""
    return sys.argv[:1] == ["-m"] and "pipelines" in sys.orig_argv[-len(sys.argv)].removeprefix("-m").split(".")[:1]


def _is_imported(name: str) -> bool:
    return bool(getattr(sys.modules.get(name), "__file__", None))


def _users_module(name: str) -> str | None:
    """Return the path of the code that `import name` gives, unless it is ours."""
    if name in sys.modules:
        file, folders = getattr(sys.modules[name], "__file__", None), getattr(sys.modules[name], "__path__", ())
    elif spec := PathFinder.find_spec(name):
        file, folders = spec.origin, spec.submodule_search_locations or ()
    else:
        return None
    if not file:
        # A folder without __init__.py, such as model/ with checkpoints in it, counts only if it holds code.
        return next((str(folder) for folder in folders if any(Path(folder).glob("*.py"))), None)
    if os.path.samefile(os.path.dirname(file) or ".", os.path.join(_ROOT, name)):
        return None
    return os.path.dirname(file) if folders else file


def _name_clash(name: str, path: str) -> ImportError:
    return ImportError(
        f"Your {path} hides piano-corpus's own package {name!r}, and Python can import only one under that name. "
        f"Rename yours, or move it into a package (as in mystudy.{name}). The piano-corpus command is not affected.",
        name=name,
    )
