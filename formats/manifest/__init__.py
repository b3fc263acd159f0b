"""Lists of recordings: their columns, sources and ids."""
