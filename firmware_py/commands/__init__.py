"""One module for each subcommand, with its `configure` and its `execute`."""

import sys


def skip_mf4_support() -> None:
    """python-can imports asammdf if it can, and with it pandas: 60 MB and half a second."""
    sys.modules.setdefault("asammdf", None)  # type: ignore[arg-type]
