"""Recover the congestion curve of a road network from observed link flows."""

import lazy_loader

# The public names are those in __init__.pyi. Each loads on first use, so this import is quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
