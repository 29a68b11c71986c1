"""Import a user's module from the working folder."""

import importlib
import os
import sys
from pathlib import Path
from types import ModuleType

from ragtrace_evaluator.errors import InputError, nearest


def load_module(name: str) -> ModuleType:
    """By dotted name or by the path of a `.py` file."""
    folder, module = os.getcwd(), name
    if name.endswith(".py"):
        if not os.path.isfile(name):
            raise InputError(f"{name}: no such file")
        folder, module = str(Path(name).resolve().parent), Path(name).stem
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if f"{module}.".startswith(f"{error.name}."):
            raise InputError(
                f"no module {module!r} in {folder} or on Python's path; run from the app's folder"
            ) from None
        raise InputError(f"importing {name} failed: {error}") from error
    except (Exception, SystemExit) as error:
        raise InputError(f"importing {name} failed: {type(error).__name__}: {error}") from error


def load_attribute(path: str) -> object:
    """What `module:name` names. The name may be dotted."""
    module, _, name = path.rpartition(":")
    found: object = load_module(module)
    for part in name.split("."):
        if not hasattr(found, part):
            raise InputError(f"{path}: {module} has no {name!r}{nearest(part, dir(found))}")
        found = getattr(found, part)
    return found
