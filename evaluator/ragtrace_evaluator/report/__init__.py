"""Show an evaluation: in the terminal, and as files."""
