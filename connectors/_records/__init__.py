"""From bytes to checked events in assignment order, for files and Kafka alike."""
