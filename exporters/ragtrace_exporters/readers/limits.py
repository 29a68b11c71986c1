"""Where the reading of chunks stops: at too many, or at a shape that no reader knows."""

MAX_CHUNKS = 10_000


class UnknownShape(TypeError):
    """Its message names a type and never the user's text, so it may be logged."""
