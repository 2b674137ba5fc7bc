"""The computer that a command runs on: its disks, and what its shell leaves undone."""
