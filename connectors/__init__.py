"""The outside world: files, Kafka, HTTP and the command line."""
