"""Run a split for real: the head in this process, the tail on a server, over HTTP with safetensors bodies."""

from splitcore.lazy import lazy_names

_MODULES = {".client": ["Answer", "Client"], ".server": ["serve"]}
__all__ = sorted(name for names in _MODULES.values() for name in names)
__getattr__ = lazy_names(__name__, _MODULES)
