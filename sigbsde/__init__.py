"""Forward-backward SDEs and path-dependent PDEs, solved with path signatures."""

import lazy_loader as _lazy

__version__ = "0.4.0"
# The stub beside this file lists the public names. Each is imported when first used, since torch
# takes seconds.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
