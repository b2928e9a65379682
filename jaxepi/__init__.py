"""Differentiable epidemic models: describe a disease once, then simulate it, fit it and act on it.

Names load on first use, so that ``jaxepi --help`` and ``jaxepi show`` start without JAX.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
