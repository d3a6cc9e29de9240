"""Untrained weights that are the same on every processor, so that two machines can share a model by its name."""

from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

_aten = torch.ops.aten


class PortableRandom(TorchDispatchMode):
    """torch's random floats depend on the vector instructions that make them.

    Here NumPy makes them in float64, from a whole number that torch draws, and rounding hides any last bit.
    """

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, op = kwargs or {}, func.overloadpacket
        if op in (_aten.normal_, _aten.uniform_):
            tensor = args[0]
            first, second = args[1] if len(args) > 1 else 0.0, args[2] if len(args) > 2 else 1.0
        elif op in (_aten.randn, _aten.rand):
            tensor, first, second = func(*args, **kwargs), 0.0, 1.0
        elif op is _aten.erfinv_:  # for a truncated normal
            return args[0].copy_(args[0].double().erfinv())
        else:
            return func(*args, **kwargs)
        random = np.random.default_rng(int(torch.randint(2**62, ())))
        draw = random.normal if op in (_aten.normal_, _aten.randn) else random.uniform
        return tensor.copy_(torch.from_numpy(draw(first, second, tuple(tensor.shape))))
