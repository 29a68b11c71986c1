"""Read what users give us: traces, golden sets, corpora and settings."""
