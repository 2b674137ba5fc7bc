"""The bench: replay, monitor, benchmark and demo."""

from typing import TYPE_CHECKING

from firmware_py import moved

__all__ = ["Collector", "Link", "run_trial", "virtual_rig"]

if TYPE_CHECKING:
    from hil.monitor.collector import Collector
    from hil.monitor.link import Link
    from hil.rig.trial import run_trial
    from hil.rig.virtual import virtual_rig
else:
    __getattr__ = moved.lazy_names(
        __name__,
        {
            "Collector": "hil.monitor.collector",
            "Link": "hil.monitor.link",
            "run_trial": "hil.rig.trial",
            "virtual_rig": "hil.rig.virtual",
        },
    )
