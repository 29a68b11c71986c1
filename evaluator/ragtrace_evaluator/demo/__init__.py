"""A small, real RAG app over a made-up handbook. The handbook and its labels were written by a model."""
