"""Smaller files of weights."""

from collections.abc import Mapping

import torch


def compact(state: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Matrices and kernels in float16, unless their values are too large or too small for it."""

    def fits(tensor: torch.Tensor) -> bool:
        is_matrix = tensor.is_floating_point() and tensor.dim() > 1
        return is_matrix and bool((tensor.half() - tensor).norm() <= 5e-4 * tensor.norm())

    return {name: (each.half() if fits(each) else each).detach().contiguous() for name, each in state.items()}
