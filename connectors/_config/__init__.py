"""The config of `run` and `serve`, read and checked."""
