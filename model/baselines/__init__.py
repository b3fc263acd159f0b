"""The systems that the paper compares with. Only their own weights and configs lead here."""
