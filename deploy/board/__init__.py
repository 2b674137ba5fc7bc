"""The `pird` command on a board. It ships in the kit, and uses the standard library only."""
