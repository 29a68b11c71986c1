"""How far a shadow has got."""

from itertools import islice

from msgspec import field

from ragtrace_evaluator.replay.following import Progress

CHECKPOINT_VERSION = 1
_NAMED_FILES = 3


class Checkpoint(Progress):
    """Replaced as a whole after each batch. Output beyond `lengths` is from a batch that was not finished."""

    schema_version: int
    target: str
    config_id: str
    lengths: dict[str, int] = field(default_factory=dict)
    seen: int = 0
    replayed: int = 0
    repeated: int = 0
    bad_lines: int = 0
    not_replayable: dict[str, int] = field(default_factory=dict)
    bytes_read: int = 0
    behind_requests: int = 0
    """An estimate, from the bytes not yet read."""
    behind_seconds: float = 0

    @property
    def news(self) -> tuple[int, int]:
        """Changes when a report is due."""
        return self.seen, len(self.unread_files)

    @property
    def has_gaps(self) -> bool:
        return bool(self.not_replayable or self.bad_lines or self.behind_requests or self.unread_files)

    def describe(self) -> str:
        parts = [f"{self.seen:,} live requests seen, {self.replayed:,} replayed"]
        parts += [f"{count:,} not replayable: {reason}" for reason, count in self.not_replayable.items()]
        if self.bad_lines:
            parts.append(f"{self.bad_lines:,} bad lines")
        if self.repeated:
            parts.append(f"{self.repeated:,} copies of replayed requests left out")
        unread = self.unread_files
        parts += [f"{name} was not read to its end: {why}" for name, why in islice(unread.items(), _NAMED_FILES)]
        if len(unread) > _NAMED_FILES:
            parts.append(f"nor were {len(unread) - _NAMED_FILES:,} more files, which checkpoint.json names")
        if self.behind_requests:
            parts.append(f"behind by about {self.behind_requests:,} requests and {self.behind_seconds:,.0f} s")
        return "; ".join(parts)
