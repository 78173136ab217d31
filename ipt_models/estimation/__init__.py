"""Joins a weighting to a moment condition, and runs the engine on the two."""
