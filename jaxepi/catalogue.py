"""Standard diseases, such as ``catalogue.seir()``."""

from jaxepi.core.catalogue import han_seirds, seir, seird, seirds, sir, sis, undetected

__all__ = ["han_seirds", "seir", "seird", "seirds", "sir", "sis", "undetected"]
