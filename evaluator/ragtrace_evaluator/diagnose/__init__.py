"""Say where a request first went wrong, and what to try."""
