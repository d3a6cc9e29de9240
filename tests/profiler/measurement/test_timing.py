"""What can be tried of other devices without one: the meta device, and a stand-in for an accelerator's queue."""

import itertools

import torch
from torch import nn

import profiler
from profiler.measurement import timing
from profiler.measurement import timing as devices
from tests.profiler.nets import Net

META = torch.device("meta")


def makes_a_tensor():
    return Net(lambda net, x: net.b(net.a(x) + torch.ones(4)), a=nn.Linear(4, 4), b=nn.Linear(4, 2))


def test_timing_elsewhere_leaves_the_splitters_weights_where_they_are():
    model, x = makes_a_tensor(), torch.randn(1, 4)
    splitter = profiler.Splitter(model, x)
    assert timing.time_layers(splitter.network, META)
    head, tail = splitter.split("a")
    torch.testing.assert_close(tail(*head(x)), model(x))


def test_a_saved_program_leaves_its_device_behind(tmp_path):
    torch.export.save(torch.export.export(makes_a_tensor(), (torch.randn(1, 4),)), tmp_path / "m.pt2")
    model = profiler.load_model(str(tmp_path / "m.pt2")).model
    assert devices.moved(model, META)(torch.empty(1, 4, device=META)).device == META
    assert model(torch.ones(1, 4)).device.type == "cpu"


def test_an_accelerator_is_waited_for_once_in_a_pass(monkeypatch):
    clock, waits = itertools.count(), []

    class Event:
        def __init__(self, device, enable_timing):
            pass

        def record(self, stream):
            self.ms = next(clock)

        def elapsed_time(self, later):
            return later.ms - self.ms

    network = profiler.Splitter(makes_a_tensor(), torch.randn(1, 4)).network
    monkeypatch.setattr(devices, "_is_asynchronous", lambda device: True)
    monkeypatch.setattr(torch, "Event", Event)
    monkeypatch.setattr(torch.accelerator, "current_stream", lambda device: "stream")
    monkeypatch.setattr(torch.accelerator, "synchronize", waits.append)
    passes = timing.time_layers(network, torch.device("cpu"))
    assert (len(waits), [layer.time_ms for layer in network.layers]) == (passes + timing._WARM_UPS, [1, 1])
