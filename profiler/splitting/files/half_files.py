"""Write one half to a file, load it again, and hold it to what the half itself gives."""

import io
import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import fx, nn
from torch.utils import _pytree as pytree

from profiler.calling.comparing import difference
from profiler.calling.example import Example, tensors_in
from profiler.calling.failures import plain_text
from profiler.calling.model_state import seeded
from profiler.graph.op_costs import RANDOM, op_name
from profiler.graph.quiet import quietly
from profiler.graph.tracing import FreeDims, export_program
from profiler.splitting.files import onnx_files
from splitcore.errors import InputError


class HalfFile:
    """`names` are those of the ONNX file's inputs and outputs."""

    def __init__(
        self, role: str, half: nn.Module, given: Example, free: FreeDims, path: Path, names: Sequence[list[str]]
    ) -> None:
        self._role, self._half, self._onnx = role, half, None
        with self._reporting("it cannot be written"):
            program = export_program(half, given.copy(), free)
            _allow_few_results(program.graph_module)
            if path.suffix == ".onnx":
                self._onnx = onnx_files.save(program, path, *names)
            else:
                torch.export.save(program, data := io.BytesIO())  # torch's own writer does not survive a full disk
                path.write_bytes(data.getbuffer())
        with self._reporting("the file does not load"):
            self._run: Callable[..., Any] = onnx_files.load(path) if self._onnx else torch.export.load(path).module()
        graphs = (module.graph for module in program.graph_module.modules() if hasattr(module, "graph"))
        ops = {op_name(node.target) for graph in graphs for node in graph.nodes if node.op == "call_function"}
        self.libraries = set() if self._onnx else {op.partition("::")[0] for op in ops if "::" in op} - {"prims"}
        self._repeatable = not (self._onnx and any(op.startswith(RANDOM) for op in ops))

    def check(self, given: Example, dtypes: set[torch.dtype], rounded: bool = False) -> Any:
        """Returns the half's own result. If that is `rounded` to fewer bits, the file's may be one step off."""
        with seeded():
            result = given.run(self._half)
        with self._reporting("the file fails when it is run"), seeded():
            found = self._run(given.tensors) if self._onnx else tensors_in(given.run(self._run))
        expected = [onnx_files.as_stored(x).cpu() if self._onnx else x for x in tensors_in(result)]
        if rounded and len(found) == len(expected):
            found = list(map(_forgiving_one_step, found, expected))
        if fault := difference(found, expected, dtypes, values=self._repeatable):
            with suppress(Exception), quietly():  # the fault is reported with or without its op
                if op := self._onnx and onnx_files.first_wrong_op(self._onnx, given.tensors, dtypes):
                    fault += f", starting at the op {op}"
            raise InputError(f"cannot export the {self._role}: the file gives another answer: {fault}")
        return pytree.tree_map_only(torch.Tensor, torch.Tensor.detach, result)

    @contextmanager
    def _reporting(self, stage: str) -> Iterator[None]:
        try:
            with quietly():
                yield
        except OSError:
            raise
        except Exception as error:
            raise InputError(f"cannot export the {self._role}: {stage}: {_cause(error)}") from error


def _allow_few_results(module: fx.GraphModule) -> None:
    """torchvision tells the tracer that nms keeps two boxes or more, and the program would insist on that."""
    for node in module.graph.find_nodes(op="call_function", target=torch.ops.aten._assert_scalar.default):
        if re.search(r"expression u\d+ >= 2 ", str(node.args[1])):
            module.graph.erase_node(node)
    module.recompile()


def _forgiving_one_step(found: torch.Tensor, expected: torch.Tensor) -> torch.Tensor:
    if expected.dtype not in (torch.int8, torch.uint8, torch.int16) or (found.shape, found.dtype) != (
        expected.shape,
        expected.dtype,
    ):
        return found
    return torch.where((found.int() - expected.int()).abs() <= 1, expected, found)


def _cause(error: BaseException) -> str:
    """The innermost message, since the exporters wrap theirs in pages of advice, and the op that it is about."""
    texts = []
    while True:
        texts.append(
            plain_text(error)
            + "".join(
                frame.line or ""
                for frame in traceback.extract_tb(error.__traceback__)[::-1]
                if frame.filename.startswith("<eval")
            )
        )
        if error.__cause__ is None:
            break
        error = error.__cause__
    ops = re.findall(r"(?:torch\.ops\.|op=')(\w+\.\w+)", " ".join(reversed(texts)))
    message = re.sub(r"Load model from .*? failed:", "", " ".join(plain_text(error).split()))
    return (f"at the op {ops[0]}: " if ops else "") + f"{type(error).__name__}: {message[:400]}"
