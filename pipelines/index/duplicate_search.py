"""The released location of `model.quality.duplicates.find_originals`."""

from model.quality.duplicates import find_originals

__all__ = ["find_originals"]
