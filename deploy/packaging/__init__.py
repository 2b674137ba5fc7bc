"""Builds kits: the hardware that they can be for, their wheels, and the archive."""
