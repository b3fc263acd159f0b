"""From a recording to segments, and from batches of them to a network's outputs."""
