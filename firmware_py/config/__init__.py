"""What a user writes for the gateway: its settings, and the text of such files."""
