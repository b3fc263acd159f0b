"""Reading and writing users' tables, and parsing the numbers and times in their cells."""
