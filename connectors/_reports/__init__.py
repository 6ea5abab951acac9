"""What is made of reports once they exist: a history, and the report of a split experiment."""
