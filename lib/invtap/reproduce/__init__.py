"""What the notebooks share: the paper's panels, the studies, and their figures and tables."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
