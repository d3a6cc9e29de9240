"""Results whose sizes depend on the data, or that rank nearly equal scores."""

import numpy as np
import pytest
import torch
from torch import nn

import optimizer
import profiler
from profiler.halves.onnx_tails import OnnxTails
from profiler.inputs.pictures import Placement
from splitplan.runtime import write_bundle
from splitplan.runtime.bundle import timed_profile
from splitplan.runtime.detections import detections_in, in_own_pixels
from tests.profiler.nets import Net


@pytest.mark.slow
def test_a_profile_fits_whatever_its_input_kept(tmp_path):
    model = Net(lambda net, x: net.b(net.a(x)[x[..., 0] > 0]), a=nn.Linear(3, 4), b=nn.Linear(4, 2))
    few, many = (torch.tensor([[[1.0], [sign], [sign], [1]]]) * (1 + torch.rand(1, 4, 3)) for sign in (-1, 1))
    edge, other = (profiler.profile(model, x, name="model") for x in (few, many))
    assert (edge.flops, edge.result_bytes) != (other.flops, other.result_bytes)
    for given in (edge, None):
        bundle = write_bundle(profiler.Splitter(model, many), tmp_path / "bundle", profile=given)
        assert optimizer.advise(timed_profile(bundle), edge, optimizer.Conditions(uplink_mbps=1)).ranking
    other.cuts[0].upload_bytes += 1
    with pytest.raises(profiler.InputError, match="differ in their cuts"):
        optimizer.advise(other, edge, optimizer.Conditions(uplink_mbps=1))


@pytest.mark.slow
def test_the_best_of_tiny_scores_can_be_exported(tmp_path):
    def best(net, x):
        scores, places = (net.a(x) / 4 - 12).sigmoid().topk(50)
        return {"scores": scores, "places": places}

    torch.manual_seed(0)
    splitter = profiler.Splitter(Net(best, a=nn.Linear(8, 4000)), torch.randn(1, 8))
    halves = (bundle := write_bundle(splitter, tmp_path / "bundle")).device.halves(bundle.profile.cuts[-1].name, None)
    found = halves.finish(halves.head(*bundle.device.example()))
    np.testing.assert_allclose(found["scores"], splitter.expected["scores"], atol=3e-7)
    assert OnnxTails(splitter, 1).stages


def test_boxes_may_be_shares_of_the_input_and_must_be_corners():
    def placed(box):
        found = detections_in(
            [{"boxes": np.array([box, box]), "scores": np.array([0.9, 0]), "labels": np.array([1, 1])}]
        )
        return in_own_pixels(found, (100, 100), Placement(0, 25, 100, 50), (400, 200)).boxes.tolist()

    assert placed([10, 25, 50, 75]) == placed([0.1, 0.25, 0.5, 0.75]) == [[40, 0, 200, 200]]
    with pytest.raises(profiler.InputError, match="not corners"):
        placed([60, 25, 10, 10])
