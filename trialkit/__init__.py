"""Design, enrollment and covariate-adjusted analysis of randomized trials.

The public interface is the names in `__init__.pyi`. Each is imported when first used, so that
enrolling a patient loads neither pandas nor scikit-learn.
"""

import lazy_loader

from trialkit._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
