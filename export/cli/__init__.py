"""What `python -m export` does: a module for each of its uses."""
