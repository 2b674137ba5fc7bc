"""One module for each subcommand, with its `configure` and its `execute`."""
