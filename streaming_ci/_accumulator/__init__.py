"""From valid events to running sums. `formulas` has the method as the paper gives it."""
