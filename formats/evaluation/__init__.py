"""The names of the scores, and the figures quoted from papers."""
