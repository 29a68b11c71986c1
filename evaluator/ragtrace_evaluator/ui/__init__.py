"""The local workbench: read requests, label them, and follow runs."""
