"""Reaching Kafka through either client, with deadlines, checked answers and retries."""
