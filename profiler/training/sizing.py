"""The coder's tables for a size, and sizes between the trained ones that fit a number of bytes."""

import warnings
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from scipy.optimize import brentq

from profiler.bottlenecks.autoencoder import MOST_SYMBOL, Autoencoder, rounded
from profiler.encodings.streams import TRAILER_BYTES
from profiler.encodings.tables import TablePacker
from splitcore.errors import InputWarning

Maps = Sequence[torch.Tensor]  # batches of one tensor

_BEYOND, _LOG_GAIN_A_SIZE = 2, 0.35  # how far past the trained sizes one may lie, and what that does
_MARGIN = 0.99  # other inputs give another mean


def resized(coder: Autoencoder, places: Sequence[float]) -> Autoencoder:
    """With a size at each place: 0 is the first trained size, and 1.5 is halfway from the second to the third."""
    known, wanted = np.arange(coder.design.sizes), np.array(places)
    shares = torch.tensor(np.stack([np.interp(wanted, known, known == size) for size in known], 1)).float()
    past = torch.tensor(wanted - wanted.clip(0, known[-1])).float().view(-1, 1, 1, 1)
    state = coder.state_dict()
    state["log_gain"] = torch.einsum("ns,es...->en...", shares, state["log_gain"]) - _LOG_GAIN_A_SIZE * past
    state["size_bias"] = torch.einsum("ns,s...->n...", shares, state["size_bias"])
    with torch.device("meta"):
        result = type(coder)(coder.design.model_copy(update={"sizes": len(places)}))
    result.load_state_dict(state, assign=True)
    return result


def fitted(coder: Autoencoder, size: int, maps: Maps) -> tuple[TablePacker, np.ndarray]:
    """The tables, and the symbols that they were counted on."""
    symbols = torch.cat([rounded(coder.encode(values, size)).short() for values in maps]).numpy()
    return TablePacker.fitted(symbols, MOST_SYMBOL), symbols


def place_for(
    most_bytes: float, coders: Sequence[Autoencoder], maps: Sequence[Maps], samples: int, uncoded_bytes: int
) -> float:
    """Where the mean upload of the `samples` in `maps` is just under `most_bytes`."""

    @cache
    def excess_bytes(place: float) -> float:
        total = float(uncoded_bytes)
        for coder, batches in zip(coders, maps, strict=True):
            packer, symbols = fitted(resized(coder, [place]), 0, batches)
            symbols = symbols.clip(1 - MOST_SYMBOL, MOST_SYMBOL - 1)  # one stray input must not end the run
            total += TRAILER_BYTES + sum(len(packer.pack([each])) for each in np.split(symbols, samples)) / samples
        return total - _MARGIN * most_bytes

    largest, smallest = -_BEYOND, coders[0].design.sizes - 1 + _BEYOND
    if excess_bytes(smallest) > 0:
        least = f"{excess_bytes(smallest) + _MARGIN * most_bytes:,.0f}"
        message = f"no size fits {most_bytes:,.0f} bytes: the smallest takes {least}; allow a larger error"
        warnings.warn(message, InputWarning, 2)
        return smallest
    return largest if excess_bytes(largest) <= 0 else brentq(excess_bytes, largest, smallest, xtol=0.01)
