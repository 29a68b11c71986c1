"""Errors that are the user's to fix."""

import difflib
import importlib
import re
from collections.abc import Iterable
from types import ModuleType

_URL = re.compile(r"[a-z][\w+.-]+(?:::[\w+.-]+)*:[/\\]", re.IGNORECASE)
# In Azure's abfs:// and wasb://, what stands before the @ is the container.
_LOGIN = re.compile(r"(?<=://)(?:(?<!abfs://)(?<!abfss://)(?<!wasb://)(?<!wasbs://)|(?=[^/\s@]*:))[^/\s]*@")
# Outside HTTP, a question mark without a parameter is a glob's.
_QUERY = re.compile(r"(https?://[^\s?]*|://[^\s?]*(?=\?\S*=))\?\S*?(?=[:;,'\")]*(?:\s|$))", re.IGNORECASE)


def without_secrets(text: str) -> str:
    """With the login and the query, where a signed URL has its signature, cut from every URL."""
    return _QUERY.sub(r"\1", _LOGIN.sub("", text)) if "://" in text else text


def public_name(place: object) -> str:
    """A path or URL as it may be shown."""
    name = str(place)
    if not _URL.match(name):
        return name
    name = name.partition("?")[0] if name.lower().startswith("http") or "=" in name.partition("?")[2] else name
    return _LOGIN.sub("", re.sub(r":/(?!/)", "://", name, count=1))  # a `Path` keeps one of the two slashes


class InputError(ValueError):
    """The input cannot be evaluated. The message is one line that names the place and the fix."""

    def __str__(self) -> str:
        return without_secrets(super().__str__())


def refuse_url(place: object, flag: str) -> None:
    """As a path, a URL would make a local folder called `s3:`."""
    if _URL.match(str(place)):
        raise InputError(f"{flag} {public_name(place)}: cannot be a URL; give a local path, and copy it from there")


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
