"""The pipeline from traces to a decision, on one core or a cluster."""
