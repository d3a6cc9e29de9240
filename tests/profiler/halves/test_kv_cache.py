"""Language models with their caches."""

import copy
import pickle
from functools import cache

import pytest
import torch

import profiler
from splitplan.client.connection import Reply
from splitplan.runtime import Client, protocol
from tests.profiler.nets import language_model
from tests.servers import served_tail

pytest.importorskip("transformers")

PROMPT, CUT = torch.tensor([[7, 3, 41, 9, 22]]), "model.layers.0"


@cache
def llama():
    """The model, and a splitter whose example is one decoding step. Its window is shorter than what it writes."""
    torch.manual_seed(0)
    model = language_model("Mistral", sliding_window=12)
    with torch.no_grad():
        filled = model(input_ids=PROMPT).past_key_values
    return model, profiler.Splitter(model, {"input_ids": PROMPT[:, :1], "past_key_values": filled})


@torch.no_grad()
def greedy(step, tokens=PROMPT, count=20):
    kept, written = None, []
    for _ in range(count):
        result = step(input_ids=tokens, past_key_values=kept)
        kept, tokens = result.past_key_values, result.logits[:, -1:].argmax(-1)
        written.append(tokens[:, 0].tolist())
    return written


@pytest.mark.slow
def test_the_halves_write_the_same_twenty_tokens_and_no_cache_crosses():
    model, splitter = llama()
    head, tail = splitter.split(CUT)
    sent_bytes = []

    def step(**inputs):
        payload = head(**inputs)
        sent_bytes.append(sum(part.nbytes for part in payload))
        return tail(*payload)

    expected = model.generate(PROMPT, max_new_tokens=20, do_sample=False, eos_token_id=None)[:, 5:].T.tolist()
    assert len({token for (token,) in expected}) > 5
    assert greedy(step) == expected
    assert sent_bytes == [5 * 16 * 4] + [16 * 4] * 19
    two = torch.tensor([[1, 2], [30, 4]])
    assert greedy(step, two, 4) == greedy(model, two, 4)


@pytest.mark.parametrize("cut", ["input", "model.layers.0.self_attn.v_proj", "model.layers.1.mlp.mul", "lm_head"])
def test_other_cuts(cut):
    model, splitter = llama()
    head, tail = splitter.split(cut)
    assert greedy(lambda **inputs: tail(*head(**inputs)), count=4) == greedy(model, count=4)


@torch.no_grad()
def test_sequences_do_not_mix_and_a_foreign_cache_is_refused():
    model, splitter = llama()
    head, tail = splitter.split(CUT)
    first, _ = (tail(*head(input_ids=tokens)).past_key_values for tokens in (PROMPT, PROMPT + 1))
    found = tail(*head(input_ids=PROMPT[:, :1], past_key_values=first)).logits
    torch.testing.assert_close(found, splitter.expected.logits, rtol=1e-4, atol=1e-4)
    head(input_ids=PROMPT[:, :1], past_key_values=first)
    with pytest.raises(profiler.InputError, match="each needs every step"):
        tail(*head(input_ids=PROMPT[:, :1], past_key_values=first))
    with pytest.raises(profiler.InputError, match="never crosses"):
        head(input_ids=PROMPT[:, :1], past_key_values=model(input_ids=PROMPT + 1).past_key_values)


def test_a_step_is_counted_with_its_cache_and_sends_one_token():
    network = llama()[1].network
    layer = 16 * (16 + 8 + 8 + 16) + 3 * 16 * 24 + 2 * 6 * 16
    assert sum(each.macs for each in network.layers) == 2 * layer + 16 * 50
    assert max(flow.upload_bytes for flow in network.flows if not flow.returned) == 24 * 4


def test_a_device_finishes_a_sequence_whose_server_went_away(monkeypatch):
    model, splitter = llama()
    served, answered = served_tail(splitter, CUT), []

    def exchange(link, line, connection, request):
        if len(answered) == 3:
            raise OSError("gone")
        answered.extend(served.answers([request.body], "sizes=other" in request.path))
        return Reply(200, request.headers | {protocol.SERVER_MS_HEADER: "1"}, answered[-1])

    monkeypatch.setattr("splitplan.client.connection.Connection._exchange", exchange)
    monkeypatch.setattr("splitplan.client.connection.Endpoint.connect", lambda *_: None)
    monkeypatch.setattr(Client, "_greet", lambda client: None)
    with Client(splitter, CUT, "127.0.0.1:1", timeout_s=600) as client:
        assert greedy(lambda **inputs: client.infer(**inputs).output, count=7) == greedy(model, count=7)
    assert len(answered) == 3


@torch.no_grad()
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda cache: pickle.loads(pickle.dumps(cache))])
def test_a_cache_grows_in_place_and_a_copy_does_not(copied):
    model, splitter = llama()
    head, tail = splitter.split(CUT)

    def answers(call):
        def ask(cache, *tokens):
            return call(input_ids=torch.tensor([tokens]), past_key_values=cache).logits

        first = call(input_ids=PROMPT, past_key_values=None).past_key_values
        second, third = copied(first), copied(first)
        return [ask(first, 1, 2), ask(second, 3), ask(first, 4), ask(copied(second), 5), ask(second, 6), ask(third, 7)]

    torch.testing.assert_close(answers(lambda **x: tail(*head(**x))), answers(model), rtol=1e-4, atol=1e-4)
