"""The caches that a server keeps for its devices."""

import copy
import re
from urllib.request import urlopen

import pytest
import torch

import profiler
from splitplan.runtime import Client, protocol, serve
from tests.profiler.nets import Net, language_model
from tests.servers import serving
from tests.splitplan.server.test_batching import tagger

pytestmark = pytest.mark.slow

pytest.importorskip("transformers")

PROMPT, NEXT, CUT = torch.tensor([[7, 3, 41, 9, 22]]), torch.tensor([[5]]), "model.layers.0"
CACHE_BYTES = 100_000


def llama():
    torch.manual_seed(0)
    return language_model(), {"input_ids": PROMPT}


@pytest.fixture(scope="module")
def splitter():
    return profiler.Splitter(*llama())


@pytest.fixture(scope="module")
def address():
    with serving(f"{__file__}:llama", "--cache-mb", CACHE_BYTES / 1e6) as server:
        yield server.address


@pytest.fixture
def client(splitter, address):
    with Client(splitter, CUT, address, timeout_s=120) as made:
        yield made


def held(address, what="sequences"):
    with urlopen(f"{address if '//' in address else 'http://' + address}/metrics") as page:
        return float(re.search(rf"^splitplan_{what} (\S+)", page.read().decode(), re.M)[1])


def prompted(client):
    return client.infer(input_ids=PROMPT).output.past_key_values


@torch.no_grad()
def goes_on(client, cache, *tokens):
    """Checks the answer to the last of the tokens that follow the prompt, and returns why the device gave it."""
    answer = client.infer(input_ids=torch.tensor([tokens[-1:]]), past_key_values=cache)
    expected = llama()[0](torch.cat([PROMPT, torch.tensor([tokens])], 1)).logits[:, -1:]
    torch.testing.assert_close(answer.output.logits, expected, rtol=1e-4, atol=1e-4)
    return answer.fallback


def test_copies_go_their_own_ways(client):
    first = prompted(client)
    second = copy.deepcopy(first)
    steps = [(first, 1), (second, 2), (first, 1, 3), (second, 2, 4)]
    assert [goes_on(client, *step) for step in steps] == [None] * 4


def test_sequences_end_and_only_memory_bounds_the_rest(splitter, client, address):
    live = [prompted(client) for _ in range(20)]
    for _ in range(60):
        prompted(client)
    client.end(live[-1])
    assert held(address) == 19
    assert goes_on(client, live[0], 1) is None
    with pytest.raises(profiler.InputError, match="it was ended"):
        goes_on(client, live[-1], 1)
    twin = copy.deepcopy(live[1])
    with Client(splitter, CUT, address, timeout_s=120) as other:
        crowd = [prompted(other) for _ in range(60)]
        assert 0.9 * CACHE_BYTES < held(address, "cache_bytes") <= CACHE_BYTES
        assert goes_on(other, crowd[-1], 1) is None
    assert held(address) == 0
    assert "--cache-mb" in goes_on(client, live[1], 1)
    assert goes_on(client, twin, 2)
    assert goes_on(client, live[1], 1, 3)


def stop(port):
    raise KeyboardInterrupt


@pytest.mark.parametrize("other_sizes", [False, True])
def test_a_server_can_trace_for_other_lengths_before_it_is_ready(other_sizes):
    serve(splitter := profiler.Splitter(*tagger()), port=0, ready=stop, other_sizes=other_sizes)
    assert splitter.dynamic_trace.settled == other_sizes


def test_a_model_with_a_cache_is_traced_for_its_steps_before_the_server_is_ready():
    serve(splitter := profiler.Splitter(*llama()), port=0, ready=stop)
    assert splitter.dynamic_trace.settled


def test_only_a_device_with_sequences_asks_a_balancer_for_affinity(client, address):
    assert client._session._endpoint.headers[protocol.AFFINITY_HEADER]
    stateless = profiler.Splitter(*tagger())
    with Client(stateless, stateless.cuts[-1], address) as other:
        assert protocol.AFFINITY_HEADER not in other._session._endpoint.headers


def test_a_server_that_cannot_take_other_sizes_says_so_at_its_start():
    model = Net(lambda self, x: self.out(x) if x.sum() > 0 else self.out(-x), out=torch.nn.Linear(4, 2))
    with pytest.warns(profiler.InputWarning, match="only the example's sizes"):
        serve(profiler.Splitter(model, torch.ones(1, 4)), port=0, ready=stop, other_sizes=True)
