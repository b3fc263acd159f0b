"""The Beam stages, one to a file, and the storage and downloads that they use."""
