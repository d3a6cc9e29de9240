"""A profile's split options, and the limits on them."""

from types import SimpleNamespace

import pytest

from splitcore.errors import InputError
from splitcore.profile import Profile
from splitcore.split_option import OptionLimits, split_options

JPEG = {"name": "jpeg", "upload_bytes": 10, "accuracy": 0.88, "leakage": {"ssim": 0.4}}
ZSTD = {"name": "zstd", "upload_bytes": 40, "lossless": True, "leakage": {"ssim": 0.5}}
CUTS = [
    {"name": "input", "device_flops": 0, "upload_bytes": 100, "head_bytes": 0, "encodings": [JPEG]},
    {"name": "half", "device_flops": 1, "upload_bytes": 50, "head_bytes": 10**6, "encodings": [ZSTD]},
    {"name": "all", "device_flops": 2, "upload_bytes": 0, "head_bytes": 2 * 10**6},
]
PROFILE = Profile.parse(
    {"model": "m", "result_bytes": 4, "accuracy": 0.9, "cuts": [x | {"accuracy": 0.9} for x in CUTS]}
)


def test_each_cut_is_listed_with_each_of_its_encodings():
    assert [(*option.key, option.upload_bytes, option.sends_input) for option in split_options(PROFILE)] == [
        ("input", "float32", 100, True),
        ("input", "jpeg", 10, True),
        ("half", "float32", 50, False),
        ("half", "zstd", 40, False),
        ("all", None, 0, False),
    ]


@pytest.mark.parametrize(
    ("limits", "sizes"),
    [
        (OptionLimits(), [100, 50, 40, 0]),
        (OptionLimits(max_accuracy_drop=0.01), [100, 50, 40, 0]),
        (OptionLimits(max_accuracy_drop=0.02), [100, 10, 50, 40, 0]),
        (OptionLimits(max_accuracy_drop=1, keep_input_private=True), [40, 0]),
        (OptionLimits(max_accuracy_drop=1, max_leakage=1), [10, 40, 0]),
        (OptionLimits(max_accuracy_drop=1, max_leakage=0.45), [10, 0]),
        (OptionLimits(keep_input_private=True, max_leakage=0.45), [0]),
        (OptionLimits(max_leakage=0), [0]),
        (OptionLimits(max_device_mb=1), [100, 50, 40]),
        (OptionLimits.of(SimpleNamespace(keep_input_private=True, rtt_ms=3)), [40, 0]),
    ],
)
def test_the_limits_rule_options_out(limits, sizes):
    assert [option.upload_bytes for option in limits.allowed(PROFILE)] == sizes


@pytest.mark.parametrize(("given", "most"), [(None, 0.5), (0.3, 0.3), (0.9, 0.5)])
def test_a_private_input_keeps_the_stricter_limit(given, most):
    assert OptionLimits(keep_input_private=True, max_leakage=given).most_leakage == most


def test_a_limit_that_cannot_be_judged_is_refused():
    with pytest.raises(InputError, match="needs accuracies"):
        OptionLimits(max_accuracy_drop=0.1).allowed(PROFILE.model_copy(update={"accuracy": None}))
