"""Fit the solo-piano model: `examples` renders labelled clips, and `fitting` learns from them."""
