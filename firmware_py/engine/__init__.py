"""The engine: frame batches in, events out. It does no I/O and reads no clock."""

from firmware_py.engine.pipeline import MAX_BATCH, Counts, Engine

__all__ = ["MAX_BATCH", "Counts", "Engine"]
