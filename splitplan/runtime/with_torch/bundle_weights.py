"""One file of weights for all of a bundle's ONNX files, with each tensor once."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

import onnx
from onnx import external_data_helper, numpy_helper

from splitplan.runtime.bundles.schema import WEIGHTS

_INLINE_BYTES = 1024  # smaller tensors, such as shapes, stay where onnxruntime's shape inference can read them
_ALIGNMENT_BYTES = 4096  # so that they can be mapped into memory


def share_weights(folder: Path, files: Iterable[str]) -> None:
    offsets: dict[bytes, int] = {}
    with (folder / WEIGHTS).open("wb") as weights:
        for file in files:
            model = onnx.load(folder / file)
            for tensor in model.graph.initializer:
                if len(data := numpy_helper.to_array(tensor).tobytes()) < _INLINE_BYTES or not tensor.raw_data:
                    continue
                if (mark := hashlib.sha256(data).digest()) not in offsets:
                    weights.write(bytes(-weights.tell() % _ALIGNMENT_BYTES))
                    offsets[mark] = weights.tell()
                    weights.write(data)
                external_data_helper.set_external_data(tensor, WEIGHTS, offsets[mark], len(data))
                tensor.ClearField("raw_data")
            for node in model.graph.node:  # the exporter's stack traces, with the paths of this machine
                del node.metadata_props[:]
            (folder / file).write_bytes(model.SerializeToString())
