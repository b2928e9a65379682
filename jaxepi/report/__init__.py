"""Plots and pages, from labelled arrays and text. Names load on first use, because matplotlib is slow to import."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
