"""Turn what was learned into a bundle."""

from typing import TYPE_CHECKING

from firmware_py import moved

__all__ = ["summarize", "write_bundle"]

if TYPE_CHECKING:
    from export.summary import summarize
    from export.write import write_bundle
else:
    __getattr__ = moved.lazy_names(
        __name__, {"write_bundle": "export.write", "summarize": "export.summary"}
    )
