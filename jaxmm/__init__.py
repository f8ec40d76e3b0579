"""Model reduction by data-driven two-sided moment matching."""

import lazy_loader

# The public names are listed in __init__.pyi. Each is imported when first used, so
# that the command line can answer --help without loading JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
