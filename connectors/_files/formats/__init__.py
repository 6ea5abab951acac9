"""One reader for each file format, all of which give batches of rows."""
