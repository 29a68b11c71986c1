"""Draft golden cases from documents with a model, or from traces without one."""
