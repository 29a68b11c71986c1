"""JSON that is always valid on the way out, and read as far as it is whole on the way in."""

import json
import re
from typing import Any

import msgspec
import orjson

_SURROGATE = re.compile("[\ud800-\udfff]")


def as_builtin(value: object) -> str | int | float:
    """msgspec takes no subclass of these, and LangChain's text and NumPy's floats are such."""
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int | float):
        return int(value) if isinstance(value, int) else float(value)
    raise TypeError(f"{type(value).__name__} is not JSON")


_encode = msgspec.json.Encoder(enc_hook=as_builtin).encode


def valid_text(text: str) -> str:
    """The text with lone surrogates, which UTF-8 cannot hold, replaced."""
    return text if text.isascii() else _SURROGATE.sub("\ufffd", text)


def dumps(value: object) -> bytes:
    """Encode plain data and contract types. NaN and infinity become null."""
    try:
        return _encode(value)
    except UnicodeEncodeError:
        text = valid_text(json.dumps(msgspec.to_builtins(value, enc_hook=as_builtin), ensure_ascii=False))
        return _encode(json.loads(text))


def loads(value: object) -> Any:
    """Decode an attribute that holds JSON text or is structured already. None when it is neither."""
    if not isinstance(value, str):
        return value
    try:
        return orjson.loads(value)
    except orjson.JSONDecodeError:
        try:
            return json.loads(value)  # instrumentors that use the standard library write NaN
        except (ValueError, RecursionError):
            return None


def whole_items(cut: str) -> list[Any]:
    """The leading objects of a JSON array that a length limit cut short."""
    items: list[Any] = []
    decode, position = json.JSONDecoder().raw_decode, 0
    while (position := cut.find("{", position)) >= 0:
        try:
            item, position = decode(cut, position)
        except (ValueError, RecursionError):
            break
        items.append(item)
    return items
