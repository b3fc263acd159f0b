"""An evaluation's files: pairing them by name, the names of the scores, and the figures quoted from papers."""
