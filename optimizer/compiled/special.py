"""SciPy's special functions, for kernels."""

from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.extending import get_cython_function_address

from optimizer.compiled import inner_kernel


def _bound(name: str) -> Any:
    """By name, as a kernel that holds an address is not cached."""
    llvmlite.binding.add_symbol(f"splitplan_{name}", get_cython_function_address("scipy.special.cython_special", name))
    return types.ExternalFunction(f"splitplan_{name}", types.float64(types.float64, types.intc))


_ndtri, _j0 = _bound("ndtri"), _bound("j0")


@inner_kernel
def ndtri(share: float) -> float:
    """The inverse of the normal distribution."""
    return _ndtri(share, np.intc(0))


@inner_kernel
def j0(x: float) -> float:
    """Bessel's function of the first kind and order 0."""
    return _j0(x, np.intc(0))
