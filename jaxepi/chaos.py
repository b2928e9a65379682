"""Polynomial chaos for any function: ``chaos.Expansion.by_collocation(f, chaos.Basis.from_samples(x, 3))``."""

from jaxepi.inference.chaos import Basis, Expansion

__all__ = ["Basis", "Expansion"]
