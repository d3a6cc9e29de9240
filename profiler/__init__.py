"""A PyTorch model in, a profile or its two halves out.

profile = profiler.profile(model, example)
head, tail = profiler.split(model, example, profile.cuts[3].name)

`profiling` and `compression` are the entry points. To add a codec, see `codec_registry`.
"""

import lazy_loader as _lazy

import splitcore as _splitcore  # noqa: F401  # it turns off the telemetry of onnxruntime, before that can be imported

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)  # listed in __init__.pyi
