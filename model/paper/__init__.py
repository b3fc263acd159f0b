"""The networks of Kong et al.: the plain definition, and a fast rearrangement of it."""
