"""Check a golden set, and add cases to it."""
