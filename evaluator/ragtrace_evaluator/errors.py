"""Errors that are the user's to fix."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """The input cannot be evaluated. The message is one line that names the place and the fix."""


def nearest(name: str, known: Iterable[str]) -> str:
    """A "did you mean" to end a message with."""
    close = difflib.get_close_matches(name, list(known), n=1, cutoff=0.5)
    return f"; did you mean {close[0]!r}?" if close else ""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"{purpose} needs {error.name or module}: pip install 'ragtrace-sdk[{extra}]'") from None
