"""Write a program as ONNX, and run such a file on torch's tensors."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import fx

from profiler.calling.comparing import difference

Runner = Callable[[Sequence[torch.Tensor]], list[torch.Tensor]]


def save(program: torch.export.ExportedProgram, path: Path, takes: list[str], gives: list[str]) -> Any:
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
    written.save(path, external_data=False)
    return written


def load(source: Path | bytes) -> Runner:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, torch.get_num_threads()
    session = onnxruntime.InferenceSession(source, options, providers=["CPUExecutionProvider"])

    def run(tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        feed = {each.name: as_stored(x).cpu().numpy() for each, x in zip(session.get_inputs(), tensors, strict=True)}
        return [torch.tensor(array) for array in session.run(None, feed)]

    return run


def as_stored(tensor: torch.Tensor) -> torch.Tensor:
    """ONNX holds a complex number as a last dimension of two."""
    return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).detach().contiguous()


def first_wrong_op(written: Any, tensors: Sequence[torch.Tensor], dtypes: set[torch.dtype]) -> str | None:
    """Compare every value inside the file with the op that it came from, whose name it has."""
    import onnx

    program, proto = written.exported_program, written.model_proto
    stored, given = {**program.state_dict, **program.constants}, iter(tensors)
    arguments = [
        stored[spec.target] if spec.target else spec.arg.value if hasattr(spec.arg, "value") else next(given)
        for spec in program.graph_signature.input_specs
    ]
    torchs = fx.Interpreter(program.graph_module, garbage_collect_values=False)
    torchs.run(*arguments)
    nodes = {node.name: node for node, value in torchs.env.items() if isinstance(value, torch.Tensor)}
    results = [node for node in program.graph.output_node().args[0] if node in nodes.values()]
    nodes |= {output.name: node for output, node in zip(proto.graph.output, results, strict=False)}
    names = [name for op in proto.graph.node for name in op.output if name in nodes]
    del proto.graph.output[:]
    proto.graph.output.extend(map(onnx.helper.make_empty_tensor_value_info, names))
    for name, found in zip(names, load(proto.SerializeToString())(tensors), strict=True):
        if difference(found, as_stored(torchs.env[nodes[name]]), dtypes):
            return str(nodes[name].target)
    return None
