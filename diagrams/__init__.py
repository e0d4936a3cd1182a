"""Observers wired from blocks, their design and diagnosis, and the prebuilt diagrams."""

from .bank import design_filter_gains, filter_bank
from .chua import chua_ideal, chua_robust
from .diagnosis import ModeDiagnosis, diagnose
from .experiment import experiment
from .gains import kalman_gain, place_gain
from .machines import friction, switched_load
from .observer import adaptive_observer

__all__ = [
    "ModeDiagnosis",
    "adaptive_observer",
    "chua_ideal",
    "chua_robust",
    "design_filter_gains",
    "diagnose",
    "experiment",
    "filter_bank",
    "friction",
    "kalman_gain",
    "place_gain",
    "switched_load",
]
