"""Seeded data generators, a Monte Carlo runner and a bootstrap."""

from .generators import Sample, cross_section, dynamic, fixed_effects, random_effects, ring_weights
from .resampling import bootstrap
from .runner import monte_carlo

__all__ = [
    "Sample",
    "bootstrap",
    "cross_section",
    "dynamic",
    "fixed_effects",
    "monte_carlo",
    "random_effects",
    "ring_weights",
]
