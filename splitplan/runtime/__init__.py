"""Run a split for real: the head in this process, the tail on a server, over HTTP with safetensors bodies.

May import `profiler`, `optimizer` and `splitcore`, but nothing else of the application.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)  # listed in __init__.pyi
