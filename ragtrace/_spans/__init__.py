"""Keep spans alive: start them, find the running one, follow streams, and end each exactly once."""
