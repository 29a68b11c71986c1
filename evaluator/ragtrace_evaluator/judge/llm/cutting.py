"""Tell that a server read only a part of a prompt. Ollama cuts one to its context window, and answers as usual."""

import re

_PIECES = re.compile(r"[\u0e00-\u0eff\u2e80-\ud7ff]{1,4}|[^\W\d_]{1,20}|\d{1,3}|[^\w\s]{1,20}(?=\s)")
_SMALLEST_WINDOW = 1024
CUT = "the server cut the prompt to its context window; raise that, in Ollama with OLLAMA_CONTEXT_LENGTH"
PADDING = "\n" + " 1" * 16


def fewest_tokens(text: str) -> int:
    """Tokenisers split text into words and numbers first, and no token spans two."""
    return len(_PIECES.findall(text))


def was_cut(read: int, instructions: str, message: str) -> bool | None:
    """By the number of tokens that the server says it read. None if only a second call can tell."""
    # The instructions are left aside, since some servers do not count a beginning that they had cached.
    if read and fewest_tokens(message) > max(read, _SMALLEST_WINDOW):
        return True
    # Ollama keeps the whole window, or half of it and two tokens.
    fills_window = read >= _SMALLEST_WINDOW - 1 and (read + 1) % 512 <= 3
    return None if fills_window and len((instructions + message).encode()) > 2 * read else False
