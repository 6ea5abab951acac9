"""Speed and memory beside peers, in one run. docs/reference/performance.md has the figures."""
