"""A PyTorch model in, a profile or its two halves out.

profile = profiler.profile(model, example)
head, tail = profiler.split(model, example, profile.cuts[3].name)
"""

from splitcore.lazy import lazy_names

_MODULES = {
    ".exporting": ["export"],
    ".halves": ["Splitter", "split"],
    ".normalization": ["Normalization"],
    ".profiling": ["profile"],
    ".sources": ["load_model"],
    "splitcore.errors": ["InputError", "InputWarning"],
    "splitcore.profile": ["Profile"],
}
__all__ = sorted(name for names in _MODULES.values() for name in names)
__getattr__ = lazy_names(__name__, _MODULES)
