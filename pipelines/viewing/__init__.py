"""What pages take from a corpus or an evaluation: the chosen rows, their related rows, and their audio."""
