"""All the records of a corpus as columns, so that the launcher never holds a million objects."""
