"""OTLP, out and in."""
