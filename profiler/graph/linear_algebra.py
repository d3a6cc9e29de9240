"""The FLOPs of factorisations and solves: the textbook's leading terms, for each matrix of a batch.

A formula takes the op's result and arguments, as in `op_costs`.
"""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor


def _of_matrix(flops: Callable[[Any, int, int], float]) -> Callable[..., int]:
    """`flops` takes the result, and the longer and the shorter side of the first argument."""

    def formula(out: Any, matrix: Tensor, *_: Any) -> int:
        return round(math.prod(matrix.shape[:-2]) * flops(out, max(matrix.shape[-2:]), min(matrix.shape[-2:])))

    return formula


def _substitutions(passes: int) -> Callable[..., int]:
    """Through a triangle of side n, each value of the solution takes n FLOPs."""
    return lambda out, triangle, *_: passes * out.numel() * triangle.shape[-1]


def _svd(m: int, n: int, with_vectors: bool) -> float:
    return min(14 * m * n**2 + 8 * n**3, 6 * m * n**2 + 20 * n**3) if with_vectors else 4 * m * n**2 - 4 * n**3 / 3


_lu = _of_matrix(lambda out, m, n: m * n**2 - n**3 / 3)
_householder = _of_matrix(lambda out, m, n: 2 * m * n**2 - 2 * n**3 / 3)

FORMULAS: dict[str, Callable[..., int]] = {
    "linalg_lu linalg_lu_factor_ex _linalg_det _linalg_slogdet": _lu,
    "linalg_inv_ex": _of_matrix(lambda out, m, n: 2 * n**3),
    "linalg_cholesky_ex cholesky linalg_ldl_factor_ex": _of_matrix(lambda out, m, n: n**3 / 3),
    "cholesky_inverse": _of_matrix(lambda out, m, n: 2 * n**3 / 3),
    "linalg_solve_triangular": _substitutions(1),
    "linalg_lu_solve linalg_ldl_solve": _substitutions(2),
    "triangular_solve": lambda out, right, triangle, *_: _substitutions(1)(out[0], triangle),
    "cholesky_solve": lambda out, right, triangle, *_: _substitutions(2)(out, triangle),
    "_linalg_solve_ex": lambda out, matrix, *_: _lu(out, matrix) + _substitutions(2)(out[0], matrix),
    "geqrf linalg_householder_product": _householder,
    "linalg_qr": lambda out, matrix, *_: _householder(out, matrix) * (2 if out[0].numel() else 1),  # Q takes as much
    "linalg_lstsq": lambda out, matrix, *_: _householder(out, matrix) + 4 * out[0].numel() * matrix.shape[-2],
    "_linalg_svd": _of_matrix(lambda out, m, n: _svd(m, n, out[0].numel() > 0)),
    "linalg_pinv": _of_matrix(lambda out, m, n: _svd(m, n, True) + 2 * m * n**2),
    "_linalg_eigh": _of_matrix(lambda out, m, n: 9 * n**3 if out[1].numel() else 4 * n**3 / 3),
    "linalg_eig": _of_matrix(lambda out, m, n: 25 * n**3),
    "_linalg_eigvals": _of_matrix(lambda out, m, n: 10 * n**3),
}
