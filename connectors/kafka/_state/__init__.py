"""A shard's state, the topics that hold it, and the checks before it goes on."""
