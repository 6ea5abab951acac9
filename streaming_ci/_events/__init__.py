"""The rules for an event, and valid events as rows and as columns."""
