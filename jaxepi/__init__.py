"""Differentiable epidemic models: describe a disease once, then simulate it, fit it and act on it.

Names load on first use, so that ``jaxepi --help`` and ``jaxepi show`` start without JAX.
"""

import lazy_loader

from jaxepi.compilation import sources_on_disk as _sources_on_disk  # noqa: F401 (It must look before any module is loaded.)
from jaxepi.core.deferred_imports import complete_deferred_imports as _complete_deferred_imports
from jaxepi.core.version import __version__ as __version__

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    _complete_deferred_imports()
    return _load(name)
