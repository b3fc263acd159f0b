"""Where the weights and calibrations that ship with the package are."""

from pathlib import Path

ASSETS = Path(__file__).parents[1] / "assets"
