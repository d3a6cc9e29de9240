"""Let an ONNX graph for one sample take a row for each of many, if every op is known to keep the rows apart.

A model may well mix its batch, as with a mean over all values. Trying a few inputs could overlook that, so the ops
decide, and one that is not listed here rules batching out.
"""

from collections.abc import Collection, Sequence

import numpy as np
from onnxscript import ir

_ELEMENTWISE = {
    *("Abs", "Add", "And", "Cast", "Ceil", "Clip", "Cos", "Div", "Elu", "Equal", "Erf", "Exp", "Floor", "Gelu"),
    *("Greater", "GreaterOrEqual", "HardSigmoid", "HardSwish", "Identity", "IsNaN", "LeakyRelu", "Less", "LessOrEqual"),
    *("Log", "Max", "Min", "Mish", "Mul", "Neg", "Not", "Or", "Pow", "PRelu", "Reciprocal", "Relu", "Round", "Selu"),
    *("Sigmoid", "Sign", "Sin", "Softplus", "Sqrt", "Sub", "Tanh", "Where"),
}
_BY_SAMPLE = {
    *("AveragePool", "BatchNormalization", "Conv", "ConvTranspose", "DepthToSpace", "Gemm", "GlobalAveragePool"),
    *("GlobalMaxPool", "GroupNormalization", "InstanceNormalization", "MaxPool"),
}
_DEFAULT_AXIS = {"ArgMax": 0, "Gather": 0, "LayerNormalization": -1, "LogSoftmax": -1, "Softmax": -1, "Split": 0}
_DEFAULT_AXIS |= {"Concat": 0, "TopK": -1}
_PLACE_OF_AXES = {"ReduceL2": 1, "ReduceMax": 1, "ReduceMean": 1, "ReduceMin": 1, "ReduceSum": 1, "Slice": 3}
_RESHAPING = {"Flatten", "Reshape", "Squeeze", "Unsqueeze"}


def allow_batches(graph: ir.Graph) -> bool:
    """Returns whether it could. If not, the graph is left as it was."""
    rows, nodes = set(graph.inputs), []
    for node in graph:
        if any(each.type in (ir.AttributeType.GRAPH, ir.AttributeType.GRAPHS) for each in node.attributes.values()):
            return False  # a branch or a loop reads values that are not among its inputs
        if not rows.isdisjoint(node.inputs):
            nodes.append(node)
            rows.update(value for value in node.outputs if value.uses() or value.is_graph_output())
    is_one_row = all(value.shape and value.shape.is_static() and value.shape[0] == 1 for value in rows)
    if not (is_one_row and rows.issuperset(graph.outputs) and all(_keeps_rows_apart(node, rows) for node in nodes)):
        return False
    for node in (node for node in nodes if node.op_type in _RESHAPING):
        sizes = ir.tensor(np.array([-1, *_shape(node.outputs[0])[1:]], np.int64))
        graph.insert_before(node, constant := ir.node("Constant", [], {"value": sizes}))
        constant.outputs[0].name = f"{node.outputs[0].name}.batched_shape"
        node.op_type = "Reshape"
        node.attributes.clear()
        node.resize_inputs(2)
        node.replace_input_with(1, constant.outputs[0])
    for value in rows:
        value.shape = ir.Shape(["batch", *_shape(value)[1:]])
    return True


def _keeps_rows_apart(node: ir.Node, rows: Collection[ir.Value]) -> bool:
    op, given = node.op_type, [value for value in node.inputs if value in rows]
    results = [value for value in node.outputs if value in rows]
    if node.domain or not results:
        return False
    rank, is_first_alone = len(_shape(results[0])), given == [node.inputs[0]]
    is_aligned = all(len(_shape(value)) == rank for value in given)  # or broadcasting would move the rows
    if op in _ELEMENTWISE:
        return is_aligned
    if op == "MatMul":
        return is_aligned and rank >= (2 if is_first_alone else 3)
    if op == "Gather" and given == [node.inputs[1]]:  # an embedding
        return node.attributes.get_int("axis", 0) == 0
    if not (len(given) == len(node.inputs) if op == "Concat" else is_first_alone):
        return False
    if op in _BY_SAMPLE:  # a pool's indices count through the whole batch
        mixes = node.attributes.get_int("transA", 0) or node.attributes.get_int("training_mode", 0)
        return results == [node.outputs[0]] and not mixes
    if op == "Resize":
        return _constant(node, 2)[:1] == [1]  # the scales
    if op == "Transpose":
        return list(node.attributes.get_ints("perm", ()))[:1] == [0]
    axes = _constant(node, _PLACE_OF_AXES[op]) if op in _PLACE_OF_AXES else []
    axes = [node.attributes.get_int("axis", _DEFAULT_AXIS[op])] if op in _DEFAULT_AXIS else axes
    return op in _RESHAPING or (bool(axes) and all(axis % len(_shape(given[0])) for axis in axes))


def _constant(node: ir.Node, place: int) -> list[float]:
    """Empty if that input is absent, or is no constant."""
    value = node.inputs[place] if place < len(node.inputs) else None
    tensor = None if value is None else ir.convenience.get_const_tensor(value)
    return [] if tensor is None else tensor.numpy().ravel().tolist()


def _shape(value: ir.Value | None) -> Sequence[int]:
    return value.shape.numpy() if value is not None and value.shape else ()
