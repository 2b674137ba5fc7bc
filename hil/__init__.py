"""The bench: replay, monitor, benchmark and demo."""
