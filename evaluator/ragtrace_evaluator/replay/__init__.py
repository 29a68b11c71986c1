"""Run a candidate on golden cases, or beside live traffic."""
