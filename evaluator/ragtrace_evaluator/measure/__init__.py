"""Join traces to their labels and measure each case."""
