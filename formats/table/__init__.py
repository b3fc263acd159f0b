"""Tables as people save them, and the numbers and times in their cells."""
