"""Space-time cokriging with a linear model of coregionalization, Bayesian and classical.

The public names are listed in ``__init__.pyi``. Each is imported on first use, so that the command starts at once.
"""

import lazy_loader

from bayes_stlcm.caches import redirect_unwritable_caches

redirect_unwritable_caches()

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
