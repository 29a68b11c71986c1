"""Which share of requests is kept, and how they are picked."""

from typing import NamedTuple


class Sampling(NamedTuple):
    rate: float = 1.0
    by_trace_id: bool = False
    """Decide by the caller's trace id, so that services with the same rate keep the same traces."""
    follows_parent: bool = False
    """Keep every request whose caller was sampled."""

    def keeps_trace(self, trace_id: int) -> bool:
        """For a request that only other instrumentors traced: all who ask get the same answer."""
        # OpenTelemetry's sampler reads 64 bits. Our own rate must not depend on what a host's sampler decided.
        span = 2**64 if self.by_trace_id else 2**56
        return trace_id % span < self.rate * span
