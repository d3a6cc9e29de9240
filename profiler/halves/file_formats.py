"""Write a half as .pt2 or ONNX, load it again, and check it against the module."""

import io
import os
import re
import tempfile
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import fx, nn
from torch.utils import _pytree as pytree

from profiler.calls.example import Example, plain_text, seeded, tensors_in
from profiler.calls.results import difference
from profiler.calls.silence import quietly
from profiler.graph.capture import FreeDims, export_program
from profiler.graph.op_costs import RANDOM, op_name
from profiler.halves.onnx_rounding import first_wrong_op
from splitcore.errors import InputError

Runner = Callable[[Sequence[torch.Tensor]], list[torch.Tensor]]


class HalfFile:
    """`names` are those of the ONNX file's inputs and outputs."""

    def __init__(
        self, role: str, half: nn.Module, given: Example, free: FreeDims, path: Path, names: Sequence[list[str]]
    ) -> None:
        self._role, self._half, self._onnx = role, half, None
        with self._reporting("it cannot be written"):
            program = program_of(half, given, free)
            if path.suffix == ".onnx":
                self._onnx = to_onnx(program, *names)
                self._onnx.save(path, external_data=False)
            else:
                torch.export.save(program, data := io.BytesIO())  # torch's own writer does not survive a full disk
                path.write_bytes(data.getbuffer())
        with self._reporting("the file does not load"):
            self._run: Callable[..., Any] = load(path) if self._onnx else torch.export.load(path).module()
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
        expected = [_as_stored(x).cpu() if self._onnx else x for x in tensors_in(result)]
        if rounded and len(found) == len(expected):
            found = list(map(_forgiving_one_step, found, expected))
        if fault := difference(found, expected, dtypes, values=self._repeatable):
            fault = beyond_rounding(fault, self._onnx, given.tensors, dtypes) if self._onnx else fault
        if fault:
            raise InputError(f"cannot export the {self._role}: the file gives another answer: {fault}")
        return pytree.tree_map_only(torch.Tensor, torch.Tensor.detach, result)

    def run(self, tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """An ONNX file's own results."""
        return self._run(tensors)

    @contextmanager
    def _reporting(self, stage: str) -> Iterator[None]:
        try:
            with quietly():
                yield
        except OSError:
            raise
        except Exception as error:
            raise InputError(f"cannot export the {self._role}: {stage}: {cause_of(error)}") from error


def program_of(half: nn.Module, given: Example, free: FreeDims) -> torch.export.ExportedProgram:
    program = export_program(half, given.copy(), free)
    _allow_few_results(program.graph_module)
    return program


def to_onnx(program: torch.export.ExportedProgram, takes: list[str], gives: list[str]) -> Any:
    """Returns torch's ONNXProgram."""
    from onnxscript import ir, optimizer

    # The exporter's own optimiser rewrites what is nearly a no-op, so x + 1e-8 becomes x. Folding is exact.
    written: Any = torch.onnx.export(program, optimize=False, verbose=False)
    optimizer.inline(written.model)
    optimizer.fold_constants(written.model, onnx_shape_inference=True)
    optimizer.remove_unused_nodes(written.model)
    ir.passes.common.OutputFixPass()(written.model)  # an input that is also an output needs two names
    graph = written.model.graph
    for value, name in zip((*graph.inputs, *graph.outputs), (*takes, *gives), strict=True):
        value.name = name
    ir.passes.common.NameFixPass()(written.model)
    return written


def load(source: Path | bytes) -> Runner:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, torch.get_num_threads()
    session = onnxruntime.InferenceSession(source, options, providers=["CPUExecutionProvider"])

    def run(tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        feed = {each.name: _as_stored(x).cpu().numpy() for each, x in zip(session.get_inputs(), tensors, strict=True)}
        return [torch.tensor(array) for array in session.run(None, feed)]

    return run


def beyond_rounding(fault: str, written: Any, tensors: Sequence[torch.Tensor], dtypes: set[torch.dtype]) -> str | None:
    """A difference between an ONNXProgram and torch, with the op at which it starts. None if no op is wrong."""
    with suppress(Exception), quietly():  # the fault is reported with or without its op
        op = first_wrong_op(written, tensors, dtypes, load)
        return op and f"{fault}, starting at the op {op}"
    return fault


def _as_stored(tensor: torch.Tensor) -> torch.Tensor:
    """ONNX holds a complex number as a last dimension of two."""
    return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).detach().contiguous()


def _allow_few_results(module: fx.GraphModule) -> None:
    """torchvision tells the tracer that nms keeps two boxes or more, and the program would insist on that."""
    for node in module.graph.find_nodes(op="call_function", target=torch.ops.aten._assert_scalar.default):
        if re.search(r"expression u\d+ >= 2 ", str(node.args[1])):
            module.graph.erase_node(node)
    module.recompile()


def _forgiving_one_step(found: torch.Tensor, expected: torch.Tensor) -> torch.Tensor:
    is_alike = (found.shape, found.dtype) == (expected.shape, expected.dtype)
    if not is_alike or expected.dtype not in (torch.int8, torch.uint8, torch.int16):
        return found
    return torch.where((found.int() - expected.int()).abs() <= 1, expected, found)


def cause_of(error: BaseException) -> str:
    """The innermost message, since the exporters wrap theirs in pages of advice, and the op that it is about."""
    texts = []
    while True:
        frames = reversed(traceback.extract_tb(error.__traceback__))
        graph_lines = (frame.line or "" for frame in frames if frame.filename.startswith("<eval"))
        texts.append(plain_text(error) + "".join(graph_lines))
        if error.__cause__ is None:
            break
        error = error.__cause__
    ops = re.findall(r"(?:torch\.ops\.|op=')(\w+\.\w+)", " ".join(reversed(texts)))
    message = re.sub(r"Load model from .*? failed:", "", " ".join(plain_text(error).split()))
    return (f"at the op {ops[0]}: " if ops else "") + f"{type(error).__name__}: {message[:400]}"


@contextmanager
def staging(folder: Path, stale: set[str], last: str | None = None) -> Iterator[Path]:
    """Yield a scratch folder. If the block succeeds, its files move into `folder`, and other `stale` ones go."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            yield Path(scratch)
            files = sorted(Path(scratch).iterdir(), key=lambda file: file.name == last)
            for file in files:  # a full disk may show only now
                with file.open("rb+") as opened:
                    os.fsync(opened.fileno())
            for file in files:
                file.replace(folder / file.name)
        for name in stale - {file.name for file in files}:
            (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {folder}: {error.strerror or error}") from None
