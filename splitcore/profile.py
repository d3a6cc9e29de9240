"""The profile's schema. The optimizer needs `model`, `result_bytes` and three keys a cut; the rest is optional."""

from collections import Counter
from typing import Self

from pydantic import Field, model_validator

from splitcore.errors import InputError, unknown
from splitcore.records import Count, JsonFile, Name, NonNegative, OpenRecord


class Cut(OpenRecord):
    """One way to divide the model. Sizes are per sample."""

    name: Name
    device_flops: Count
    upload_bytes: Count
    device_time_ms: NonNegative | None = None  # the head, on the profile's host
    head_bytes: Count | None = None  # the head's weights
    sends_input: bool | None = None  # the raw input crosses; unstated, it does at a cut with no device FLOPs
    accuracy: NonNegative | None = Field(None, le=1)  # top-1, with the tensors encoded at this cut


class Layer(OpenRecord):
    """A main op with the normalisation, activation and reshapes that follow it."""

    name: Name
    inputs: list[Name] = []
    macs: Count = 0
    flops: Count = 0
    output_shape: list[Count] = []
    output_bytes: Count = 0
    time_ms: NonNegative | None = None


class Profile(JsonFile):
    """What one model costs at each cut. The last cut is all on the device."""

    model: Name
    result_bytes: Count
    macs: Count | None = None
    flops: Count | None = None
    parameters: Count | None = None
    accuracy: NonNegative | None = Field(None, le=1)  # top-1 of the unsplit model
    cuts: list[Cut] = Field(min_length=1)
    layers: list[Layer] = []

    @model_validator(mode="after")
    def _check_cuts(self) -> Self:
        name, uses = Counter(cut.name for cut in self.cuts).most_common(1)[0]
        if uses > 1:
            raise InputError(f"cuts: duplicate name {name!r}")
        last = self.cuts[-1]
        if last.upload_bytes:
            raise InputError(f"the last cut, {last.name!r}, is all on the device, so its upload_bytes must be 0")
        if not last.device_flops:
            raise InputError(f"the last cut, {last.name!r}, is the whole model, so its device_flops must be above 0")
        for cut in self.cuts:
            if cut.device_flops > last.device_flops:
                raise InputError(f"cut {cut.name!r} has more device_flops than the last cut, which is the whole model")
        return self

    def cut_index(self, name: str) -> int:
        names = [cut.name for cut in self.cuts]
        if name not in names:
            raise unknown(f"cut of {self.model}", name, names)
        return names.index(name)
