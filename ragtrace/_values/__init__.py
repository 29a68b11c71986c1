"""Read an app's values into a step. Nothing here knows of spans, or of when a stage starts and ends."""
