"""Captures, DBC files and labels, read and arranged for learning."""
