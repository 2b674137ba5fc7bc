"""The paper's detectors, one to a file. A higher score always means more abnormal."""

from training.detectors.autoencoder import Autoencoder
from training.detectors.base import Detector
from training.detectors.elliptic import Elliptic
from training.detectors.hbos import Hbos
from training.detectors.iforest import IForest
from training.detectors.lof import Lof
from training.detectors.ocsvm import Ocsvm

__all__ = ["DETECTORS", "Autoencoder", "Detector", "Elliptic", "Hbos", "IForest", "Lof", "Ocsvm"]

DETECTORS: dict[str, type[Detector]] = {
    kind.name: kind for kind in (IForest, Ocsvm, Lof, Hbos, Elliptic, Autoencoder)
}
