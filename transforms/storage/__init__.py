"""Folders on disk and in buckets, and the records kept in them."""
