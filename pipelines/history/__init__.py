"""What earlier runs stored about the rows, and the two changes to a stored result: renaming and withdrawal."""
