"""Put the runtime and a bundle on a board."""

from typing import TYPE_CHECKING

from firmware_py import moved

__all__ = ["BOARDS", "HATS", "Target", "bundle_part", "whole_kit"]

if TYPE_CHECKING:
    from deploy.packaging.hardware import BOARDS, HATS
    from deploy.packaging.kit import Target, bundle_part, whole_kit
else:
    __getattr__ = moved.lazy_names(
        __name__,
        {
            "Target": "deploy.packaging.kit",
            "bundle_part": "deploy.packaging.kit",
            "whole_kit": "deploy.packaging.kit",
            "BOARDS": "deploy.packaging.hardware",
            "HATS": "deploy.packaging.hardware",
        },
    )
