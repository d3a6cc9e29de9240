"""What `train` and `compress` share: a checkpoint beside the result, for as long as the run is unfinished."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from splitcore.errors import InputError
from splitplan import terminal
from splitplan.commands.options import RESULTS_FOLDER
from splitplan.commands.outputs import reserve


def default_output(stem: str) -> Path:
    """A result that took long is replaced only if the user names it."""
    if (out := RESULTS_FOLDER / f"{stem}.safetensors").exists():
        raise InputError(f"{out} holds a finished result; name another file with --out, or that one to replace it")
    return reserve(out)


@contextmanager
def resumable(out: Path) -> Iterator[Path]:
    """Yield the checkpoint's path. The block must write `out`."""
    if out.is_dir() or out.suffix != ".safetensors":
        raise InputError(f"cannot write {out}: --out must name a .safetensors file")
    checkpoint = out.with_suffix(".checkpoint")
    if checkpoint.exists():
        terminal.note(f"Resuming from {checkpoint}")
    try:
        yield checkpoint
    except KeyboardInterrupt:
        if checkpoint.exists():
            terminal.note(f"Interrupted. The same command goes on from {checkpoint}.")
        raise
    checkpoint.unlink(missing_ok=True)
