"""The inputs of the solo-piano probability: features of the partials, and of the transcribed notes."""
