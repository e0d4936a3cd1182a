"""Observers wired from blocks, their design and diagnosis, and the prebuilt diagrams."""

from .bank import design_filter_gains, filter_bank
from .chua import chua_ideal, chua_robust
from .diagnosis import ModeDiagnosis, diagnose
from .estimation import estimate
from .experiment import experiment
from .gains import kalman_gain, place_gain
from .live import LiveObserver
from .machines import friction, switched_load
from .modes import ModeRule
from .observer import adaptive_observer

__all__ = [
    "LiveObserver",
    "ModeDiagnosis",
    "ModeRule",
    "adaptive_observer",
    "chua_ideal",
    "chua_robust",
    "design_filter_gains",
    "diagnose",
    "estimate",
    "experiment",
    "filter_bank",
    "friction",
    "kalman_gain",
    "place_gain",
    "switched_load",
]
