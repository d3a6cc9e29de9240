"""A check that an exported file makes each time it runs."""

import torch


def unless_any(misfits: torch.Tensor, tensor: torch.Tensor, message: str) -> torch.Tensor:
    """The tensor, or an error if any of `misfits` is true. ONNX drops an assertion, but it does check an index."""
    count = misfits.sum()
    torch._assert_async(count == 0, message)
    return tensor * tensor.new_ones(1).index_select(0, count[None])[0]
