"""A subset of a corpus as a dataset of its own: a file for each recording, or a few large shards."""
