"""Mend packages whose import ArviZ 1.x has deferred.

After ``import arviz``, Python runs ``import numpyro.distributions`` twice. The second copy lacks its submodules as
attributes, which breaks ``numpyro.factor``.
"""

import sys


def complete_deferred_imports() -> None:
    """Finish importing JAX and numpyro if that was begun, and give each package its submodules back."""
    for package in {"jax", "numpyro"} & sys.modules.keys():
        getattr(sys.modules[package], "__version__", None)
    for name in [name for name in list(sys.modules) if name.startswith("numpyro.")]:
        parent, _, child = name.rpartition(".")
        if parent in sys.modules:
            vars(sys.modules[parent]).setdefault(child, sys.modules[name])
