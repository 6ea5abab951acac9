"""Speed and memory beside peers, measured in one run. docs/performance.md has the figures."""
