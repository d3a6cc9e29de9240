"""What text and speech models send at an inner cut, and how long a new length waits. It downloads the models."""

import time

import torch

import profiler
from benchmarks.common import conclude, print_table, server
from splitplan.runtime import Client

_TEXT = "hf:openai-community/gpt2", "hf:distilbert/distilbert-base-uncased", "hf:google-t5/t5-small"
_WHISPER, _WAV2VEC = "hf:openai/whisper-tiny", "hf:facebook/wav2vec2-base-960h"
_DECODER_CUT, _SERVED_CUT = "model.decoder.layers.1", "transformer.h.5"
_MOST_WAIT_SHARE = 0.5


def _row(name: str) -> list[str]:
    subject = profiler.load_model(name)
    first, *inner, last = (profile := profiler.profile(subject.model, subject.example, timing=False)).cuts
    middle = min(inner, key=lambda cut: abs(cut.device_flops - last.device_flops / 2))
    smaller = next((cut for cut in inner if cut.upload_bytes < first.upload_bytes), None)
    sizes = first.upload_bytes, middle.upload_bytes, profile.result_bytes
    share = f"{smaller.device_flops / last.device_flops:.0%}" if smaller else "none"
    return [f"`{name}`", *(f"{size:,}" for size in sizes), share]


@torch.no_grad()
def _whisper_steps_bytes() -> list[int]:
    """What a cut in the decoder sends for each of the first tokens."""
    subject = profiler.load_model(_WHISPER)
    head, inputs = subject.splitter().split(_DECODER_CUT)[0], subject.example.kwargs
    steps = [inputs | {"decoder_input_ids": inputs["decoder_input_ids"][:, :count]} for count in (2, 3, 4)]
    return [sum(tensor.nbytes for tensor in head(**step)) for step in steps]


def _first_waits_s() -> list[float]:
    """From connecting to the answer for a prompt of a new length, without `--other-sizes` and with it."""
    splitter, waits_s = profiler.load_model(_TEXT[0], returns="next-token").splitter(), []
    splitter.dynamic_trace.need()  # the client's own trace is no wait for the server
    for flags in [], ["--other-sizes"]:
        with server(_TEXT[0], "--returns", "next-token", *flags) as address:
            began_s = time.perf_counter()
            with Client(splitter, _SERVED_CUT, address, timeout_s=120) as client:
                answer = client.infer(input_ids=torch.arange(7)[None])
                waits_s.append(time.perf_counter() - began_s)
            assert not answer.fallback
    return waits_s


def main() -> None:
    headers = ["Model", "Input", "At half the work", "Result", "First cut that sends less, share of the work"]
    print_table(headers, [_row(name) for name in (*_TEXT, _WHISPER, _WAV2VEC)])
    print(f"Whisper's second to fourth token send {', '.join(f'{each:,}' for each in _whisper_steps_bytes())} bytes.")
    plain_s, traced_s = _first_waits_s()
    print(f"GPT-2's first prompt of another length waits {plain_s:.2f} s, and {traced_s:.2f} s with --other-sizes.\n")
    conclude({"--other-sizes halves that wait": traced_s < _MOST_WAIT_SHARE * plain_s})


if __name__ == "__main__":
    main()
