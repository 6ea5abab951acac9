"""Logs in files: bytes, then batches of records, then checked events, then reports."""
