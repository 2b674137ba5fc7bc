"""A bench, real or virtual, and the trials that run on it."""
