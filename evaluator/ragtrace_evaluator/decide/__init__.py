"""From per-case values to a release decision: statistics, comparison and gates."""
