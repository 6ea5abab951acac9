"""Fixed-horizon and anytime intervals, read from the sums."""
