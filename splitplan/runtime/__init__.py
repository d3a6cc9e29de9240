"""Run a split for real: the head in this process, the tail on a server, over HTTP with safetensors bodies.

Only `server_side` and `with_torch` may import torch. The rest is what a device installs.
"""

from splitcore.lazy import public_names as _public_names

__getattr__, __dir__, __all__ = _public_names(__name__, __file__)  # listed in __init__.pyi
