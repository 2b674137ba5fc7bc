"""Reads a gateway's serial line, and shows its events."""
