"""Turn OTLP spans from other processes into trace lines: from files, or as a receiver."""
