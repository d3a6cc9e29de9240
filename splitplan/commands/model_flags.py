"""The flags that say how MODEL is built, for every command that takes one."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from splitplan.commands import options

if TYPE_CHECKING:
    from profiler.loading.subject import Subject

Command = Callable[..., None]
Resize = Annotated[str | None, Option(metavar="NAME", help="How a photo is fitted to the input: crop, pad or stretch.")]


@dataclass(frozen=True)
class ModelFlags:
    weights: options.Weights = None
    weights_key: options.WeightsKey = None
    transform_input: options.TransformInput = None
    cached_tokens: options.CachedTokens = None
    input_shape: options.InputShapes = None
    normalization: options.Normalization = None
    returns: options.Returns = None
    resize: Resize = None

    def load(self, model: str, photos: Path | None = None) -> "Subject":
        from profiler.loading.subject import load_model

        return load_model(
            model,
            self.weights,
            self.input_shape or (),
            self.normalization,
            weights_key=self.weights_key,
            transform_input=self.transform_input,
            cached_tokens=self.cached_tokens,
            returns=self.returns,
            resize=self.resize,
            photos=photos,
        )


NO_FLAGS = ModelFlags()

_LATER = ("returns", "resize")  # these go last, so that a program which calls a command by position keeps working


def with_model_flags(*, without: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Typer has no groups of flags, so show it each field of ModelFlags in place of a command's parameter `flags`."""
    fields = {name: each for name, each in inspect.signature(ModelFlags).parameters.items() if name not in without}

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters.values()
        listed = [x for each in own for x in (fields.values() if each.name == "flags" else [each])]
        shown = inspect.Signature(sorted(listed, key=lambda each: each.name in _LATER))

        @wraps(command)
        def gathering(*args: Any, **kwargs: Any) -> None:
            given = shown.bind(*args, **kwargs).arguments
            flags = ModelFlags(**{name: given.pop(name) for name in fields if name in given})
            command(**given, flags=flags)

        gathering.__signature__ = shown  # type: ignore[attr-defined]
        gathering.__annotations__ = {name: each.annotation for name, each in shown.parameters.items()}
        return gathering

    return decorate
