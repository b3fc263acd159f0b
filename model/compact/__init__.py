"""This project's own small network."""
