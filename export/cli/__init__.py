"""What `pird export` does: a module for each of its uses."""
