"""Transkun v2 (Yan and Duan), on its own package's layers and weights."""
