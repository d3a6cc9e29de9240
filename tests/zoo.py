"""The outside architectures in the manual's table. Slow, so `make zoo` runs this file and `make test` does not."""

import re
import warnings

import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

import profiler
from profiler.calls.example import Example, seeded, tensors_in
from profiler.calls.results import varied
from tests.helpers import ROOT

ROWS = re.findall(
    r"^\| `(\w+:[\w.]+)` \| .*? \| ([\d,]+) \| (.*?) \| (.*?) \|$", (ROOT / "docs" / "models.md").read_text(), re.M
)

SMALL = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4}
TEXT = SMALL | {"vocab_size": 100}
DECODER = TEXT | {"num_key_value_heads": 2, "head_dim": 8, "initializer_range": 0.3}
SEQUENCES = {"vocab_size": 100, "d_model": 32, "pad_token_id": 0, "decoder_start_token_id": 0}
WHISPER = {
    f"{side}_{key}": value
    for side in ("encoder", "decoder")
    for key, value in [("layers", 1), ("attention_heads", 4), ("ffn_dim", 64)]
}
CONFIGS = {
    "BertForSequenceClassification": TEXT,
    "ViTForImageClassification": SMALL | {"image_size": 32, "patch_size": 8},
    "GPT2LMHeadModel": {"vocab_size": 100, "n_embd": 32, "n_layer": 2, "n_head": 4, "initializer_range": 0.3},
    "LlamaForCausalLM": DECODER,
    "Gemma2ForCausalLM": DECODER | {"sliding_window": 8},
    "MixtralForCausalLM": DECODER | {"num_local_experts": 4},
    "T5ForConditionalGeneration": SEQUENCES | {"d_kv": 8, "d_ff": 64, "num_layers": 1, "num_heads": 4},
    "WhisperForConditionalGeneration": SEQUENCES | WHISPER | {"max_source_positions": 50},
}


def load(name, folder):
    source, _, kind = name.partition(":")
    if source != "hf":
        pytest.importorskip(source)
        return profiler.load_model(name)
    made = getattr(pytest.importorskip("transformers"), kind)
    torch.manual_seed(0)
    made(made.config_class(**CONFIGS[kind])).save_pretrained(folder)
    subject = profiler.load_model(f"hf:{folder}")
    for tensor in subject.example.tensors:
        if not tensor.is_floating_point():
            tensor.random_(3, 100)
    return subject


def torchs_macs(model, example):
    """torch's own counter, which sees attention only on its plain path."""

    def grouped(left, right, *_, **__):
        return 2 * left[0] * left[1] * right[-1]

    counter = FlopCounterMode(display=False, custom_mapping={torch.ops.aten._grouped_mm: grouped})
    with seeded(), sdpa_kernel(SDPBackend.MATH), counter:
        example.run(model)
    return counter.get_total_flops() // 2


def assert_same(found, expected):
    for ours, theirs in zip(tensors_in(found), tensors_in(expected), strict=True):
        scale = theirs.abs().max().item() if theirs.numel() and theirs.is_floating_point() else 0
        torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-3 * scale)


def greedy(step, tokens):
    kept, written = None, []
    for _ in range(20):
        result = step(input_ids=tokens, past_key_values=kept)
        kept, tokens = result.past_key_values, result.logits[:, -1:].argmax(-1)
        written.append(int(tokens))
    return written


@pytest.mark.parametrize(("name", "macs", "sizes", "files"), ROWS, ids=[row[0] for row in ROWS])
@torch.no_grad()
def test_the_row_is_true(name, macs, sizes, files, tmp_path):
    warnings.simplefilter("ignore")
    subject = load(name, tmp_path / "model")
    model, example, splitter = subject.model.eval(), subject.example, subject.splitter()
    counted = sum(layer.macs for layer in splitter.network.layers)
    assert counted == pytest.approx(torchs_macs(model, example), rel=1e-3)

    cuts = splitter.cuts
    middle, other = cuts[len(cuts) // 2], varied(example)
    for cut in (cuts[len(cuts) // 5], cuts[-2], middle):
        head, tail = splitter.split(cut)
        assert_same(tail(*other.run(head)), other.run(model))

    def takes(changed):
        try:
            found = tail(*changed.run(head))
        except profiler.InputError:
            return False
        assert_same(found, changed.run(model))
        return True

    shorter = example.map(lambda tensor: tensor if tensor.is_floating_point() else tensor[:, :11])
    has_tokens = not all(tensor.is_floating_point() for tensor in example.tensors)
    free = ["batch"] * takes(example.holding(map(torch.cat, zip(example.tensors, other.tensors, strict=True))))
    free += ["length"] * (has_tokens and takes(shorter))
    if tail.keeps_cache:
        prompt = example.tensors[0][:, :5]
        assert greedy(lambda **inputs: tail(*Example((), inputs).run(head)), prompt) == greedy(model, prompt)
        free.append("cache")

    written = []
    for file_format in ("pt2", "onnx"):
        try:
            profiler.export(model, example, middle, tmp_path, file_format=file_format)
            written.append(file_format)
        except profiler.InputError as error:
            print(error)
    found = f"{counted:,}", ", ".join(free) or "fixed", ", ".join(written) or "none"
    print(f"{name} | {' | '.join(found)}")  # for a new row
    assert found == (macs, sizes, files)
