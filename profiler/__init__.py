"""A PyTorch model in, a profile or its two halves out.

profile = profiler.profile(model, example)
head, tail = profiler.split(model, example, profile.cuts[3].name)
"""

from splitcore.lazy import public_names as _public_names

__getattr__, __dir__, __all__ = _public_names(__name__, __file__)  # listed in __init__.pyi
