"""Standard diseases, such as ``catalogue.seir()``."""

from jaxepi.core.catalogue import seir, seird, seirds, sir, sis

__all__ = ["seir", "seird", "seirds", "sir", "sis"]
