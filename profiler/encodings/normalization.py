"""How an image's pixels become a model's floats, and the checks that an exported file makes as it runs."""

from dataclasses import dataclass

import torch

from profiler.encodings.pixels import GREY_LEVEL_TOLERANCE, exact_pixels

NO_IMAGE = (
    "this cut sends the input as uint8 pixels, but it is no image that was normalised so; "
    "pass image=False, or add :float32 to --input-shape"
)

_FEWEST_LEVELS = 8


def unless_any(misfits: torch.Tensor, tensor: torch.Tensor, message: str) -> torch.Tensor:
    """The tensor, or an error if any of `misfits` is true. ONNX drops an assertion, but it does check an index."""
    count = misfits.sum()
    torch._assert_async(count == 0, message)
    return tensor * tensor.new_ones(1).index_select(0, count[None])[0]


@dataclass(frozen=True)
class Normalization:
    """x = (pixel / 255 - mean) / std. Give one value for each channel, or one for all."""

    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)

    def to_floats(self, pixels: torch.Tensor) -> torch.Tensor:
        """Normalise.

        Args:
            pixels: uint8, [batch, channels, height, width].

        Returns:
            float32, of the same shape.
        """
        mean, std = self._columns(pixels)
        return (pixels.float() / 255 - mean) / std

    def to_pixels(self, floats: torch.Tensor) -> torch.Tensor:
        """Undo the normalisation.

        Args:
            floats: [batch, channels, height, width].

        Returns:
            The nearest uint8 pixels.
        """
        return self._levels(floats).round().clamp(0, 255).to(torch.uint8)

    def describes(self, floats: torch.Tensor) -> bool:
        """Test whether uint8 would lose nothing.

        Args:
            floats: Any tensor.

        Returns:
            True if it is a batch of pixels that were normalised this way, as nearly as its dtype can hold them.
        """
        return self._exact_pixels(floats) is not None

    def _exact_pixels(self, floats: torch.Tensor) -> torch.Tensor | None:
        if floats.dim() != 4 or not floats.is_floating_point() or len(self.mean) not in (1, floats.shape[1]):
            return None
        pixels = exact_pixels(floats.detach().float().cpu().numpy(), self.mean, self.std, torch.finfo(floats.dtype).eps)
        return None if pixels is None else torch.from_numpy(pixels).to(floats.device)

    def _traced_pixels(self, floats: torch.Tensor) -> torch.Tensor:
        """For an exported file, which then fails on what is no image."""
        levels, mean = self._levels(floats), self._columns(floats)[0]
        pixels = levels.round().clamp(0, 255)
        allowed = GREY_LEVEL_TOLERANCE + (levels - 255 * mean).abs() * (torch.finfo(floats.dtype).eps / 2)
        return unless_any(~((levels - pixels).abs() < allowed), pixels, NO_IMAGE).to(torch.uint8)

    def _levels(self, floats: torch.Tensor) -> torch.Tensor:
        mean, std = self._columns(floats)
        return (floats.float() * std + mean) * 255

    def _columns(self, like: torch.Tensor) -> list[torch.Tensor]:
        return [torch.tensor(values, device=like.device).view(-1, 1, 1) for values in (self.mean, self.std)]


NORMALIZATIONS = {
    "cifar10": Normalization((0.4914, 0.4822, 0.4465), (0.2470, 0.2435, 0.2616)),
    "cifar10-alt": Normalization((0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010)),  # many public checkpoints
    "imagenet": Normalization((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
    "signed": Normalization((0.5,), (0.5,)),
    "unit": Normalization(),
}


def recognise(floats: torch.Tensor) -> Normalization | None:
    """The usual normalisation that made this tensor from an image, if one did. Zeros and ones prove nothing."""
    for candidate in NORMALIZATIONS.values():
        if candidate.describes(floats) and candidate.to_pixels(floats).unique().numel() >= _FEWEST_LEVELS:
            return candidate
    return None
