"""Reads DBC files, with cantools. A gateway does not need this: its bundle holds the names."""
