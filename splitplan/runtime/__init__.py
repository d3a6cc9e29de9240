"""Run a split for real: the head in this process, the tail on a server, over HTTP with safetensors bodies.

This package has the public names, and what the two ends share. The ends are `splitplan.client` and `splitplan.server`.
"""

import lazy_loader as _lazy

import splitcore as _splitcore  # noqa: F401  # it turns off the telemetry of onnxruntime, before that can be imported

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)  # listed in __init__.pyi
