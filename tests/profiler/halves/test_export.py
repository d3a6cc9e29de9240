import numpy as np
import onnxruntime
import pytest
import torch

import profiler
from profiler.codec_registry import CASTS
from tests.profiler.nets import Residual, Tokens, tokens_example


def run_onnx(path, tensors):
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return session.run(None, {each.name: np.asarray(x) for each, x in zip(session.get_inputs(), tensors, strict=True)})


@pytest.mark.parametrize(
    ("cut", "encoding"), [("input", "float32"), ("out", "float32"), *(("block.0", e) for e in CASTS)]
)
@pytest.mark.slow
def test_exported_halves_give_the_same_answer(tmp_path, cut, encoding):
    model, x = Residual().eval(), torch.randint(256, (1, 3, 6, 6)) / 255
    head, tail = profiler.split(model, x, cut, encoding=encoding)
    expected = tail(*head(x))
    torch.testing.assert_close(expected, model(x), rtol=0, atol=0.02)

    head_file, tail_file = profiler.export(model, x, cut, tmp_path, encoding=encoding)
    torch.testing.assert_close(
        torch.export.load(tail_file).module()(*torch.export.load(head_file).module()(x)), expected
    )

    head_file, tail_file = profiler.export(model, x, cut, tmp_path, encoding=encoding, file_format="onnx")
    payload = run_onnx(head_file, [x])
    assert [part.nbytes for part in payload] == [part.nbytes for part in head(x)]
    np.testing.assert_allclose(run_onnx(tail_file, payload)[0], expected, atol=1e-3)


@pytest.mark.slow
def test_keywords_and_dicts_survive_export(tmp_path):
    model, (args, kwargs) = Tokens().eval(), tokens_example()
    head, tail = (
        torch.export.load(path).module() for path in profiler.export(model, args, "embed", tmp_path, kwargs=kwargs)
    )
    torch.testing.assert_close(tail(*head(*args, **kwargs)), model(*args, **kwargs))
