"""From a scenario to a problem: draw the users, place them, and convert to SI units."""

from typing import Any, cast

import numpy as np
from scipy.spatial.distance import cdist

from optimizer.problems.barred_cuts import allowed_cuts
from optimizer.problems.channels import Channels, ap_sites_m
from optimizer.problems.problem import Problem, watts
from optimizer.problems.random_streams import uniforms, user_keys
from optimizer.scenarios import gains_file
from optimizer.scenarios.loading import Resolver
from optimizer.scenarios.schema import Edge, Scenario
from splitcore import limits
from splitcore.errors import InputError, located
from splitcore.profile import Profile, check_same_model

# A key's position is its place in each user's random stream. Append only, or stored scenarios change meaning.
_DRAWS = ("square", "x", "y", "gflops", "power_w", "deadline_ms", "tasks")


class _Users:
    """The groups' keys, spread over their users."""

    def __init__(self, scenario: Scenario) -> None:
        self.groups = scenario.users
        self.ids = scenario.user_ids()
        self.key = user_keys(scenario.seed, self.ids)
        self.group = np.repeat(np.arange(len(self.groups)), [group.size for group in self.groups])

    def given(self, name: str) -> np.ndarray:
        """NaN where the key is not set."""
        return np.array([getattr(group, name) for group in self.groups], float)[self.group]

    def uniform(self, name: str) -> np.ndarray:
        return uniforms(self.key, _DRAWS.index(name))

    def drawn(self, name: str) -> np.ndarray:
        low, high = self.given(name).T
        return low + (high - low) * self.uniform(name)


def build_problem(scenario: Scenario) -> Problem:
    """Draw a scenario's users and channels, and convert everything to arrays.

    Args:
        scenario: Any files that it still names are read, relative to the current folder.

    Returns:
        The problem, in seconds, bits, watts and hertz. The same scenario always gives the same one.

    Raises:
        InputError: A profile or the gains are missing or do not fit, or a user's limits bar every cut.
    """
    scenario = Resolver()(scenario)
    radio, edge, scales = scenario.radio, scenario.edge, scenario.objective.scales
    users = _Users(scenario)
    work = _workloads(users, edge)
    sites_m = ap_sites_m(radio.aps, radio.ap_spacing_m)
    channels, places_m = _channels(scenario, users, sites_m)
    power_w = users.drawn("power_w")
    local_s = work["device_s"][:, -1]
    chosen = [group.weights or scenario.objective.weights for group in users.groups]
    weights = np.array([(each.delay, each.qoe, each.resource) for each in chosen], float)[users.group].T
    width_hz = np.array([radio.uplink_mhz, radio.downlink_mhz]) * 1e6 / radio.subchannels
    min_power_w, max_power_w = watts(np.array([radio.uplink_power_dbm, radio.downlink_power_dbm])).T.copy()
    energy_scale_j = scales.energy_j or float(np.mean(power_w * local_s))
    if not energy_scale_j:
        raise InputError("every user has power_w 0, so energy has no scale; set objective.scales.energy_j")
    return Problem(
        seed=scenario.seed,
        ids=users.ids,
        **work,
        device_power_w=power_w,
        deadline_s=users.drawn("deadline_ms") / 1e3,
        frame_rate_hz=np.nan_to_num(users.given("frame_rate_hz")),
        weights=weights / weights.sum(axis=0),
        channels=channels,
        sites_m=sites_m,
        places_m=places_m,
        width_hz=width_hz,
        noise_w=watts(radio.noise_dbm_per_hz) * width_hz,
        min_power_w=min_power_w,
        max_power_w=max_power_w,
        min_received_w=float(watts(radio.min_received_dbm)),
        users_per_subchannel=radio.users_per_subchannel,
        unit_power_w=float(edge.unit_power_w),
        min_units=float(edge.units_per_user[0]),
        max_units=float(edge.units_per_user[1]),
        units_per_ap=float(edge.units_per_ap or np.inf),
        speedup_exponent=float(edge.speedup_exponent),
        time_scale_s=float(scales.time_s or np.mean(local_s)),
        energy_scale_j=float(energy_scale_j),
        compute_scale=float(scales.compute or edge.units_per_user[1] ** edge.speedup_exponent),
        max_bits_per_hz=float(radio.max_bits_per_hz or np.inf),
        snr_gap=10 ** (radio.snr_gap_db / 10),
        fading_correlation=float(scenario.uncertainty.fading_correlation),
        compute_spread=float(scenario.uncertainty.compute_spread),
    )


def _distinct_profiles(users: _Users) -> tuple[list[Profile], np.ndarray]:
    """The profiles in use, and each group's index among them. Equal profiles are one model."""
    profiles: list[Profile] = []
    index: dict[int, int] = {}
    for group in users.groups:
        if id(group.model) not in index:
            if group.model not in profiles:
                profiles.append(cast(Profile, group.model))
            index[id(group.model)] = profiles.index(cast(Profile, group.model))
    return profiles, np.array([index[id(group.model)] for group in users.groups])


def _workloads(users: _Users, edge: Edge) -> dict[str, Any]:
    """The problem's fields that come from profiles."""
    profiles, group_model = _distinct_profiles(users)
    model = group_model[users.group]
    width = max(len(profile.cuts) for profile in profiles)
    limits.check("users x cuts", len(model) * width, limits.USERS_TIMES_CUTS)

    def per_user(rows: list[Any]) -> np.ndarray:
        return np.array([np.pad(np.array(row, float), (0, width - len(row)), "edge") for row in rows])[model]

    flops = per_user([[cut.device_flops for cut in profile.cuts] for profile in profiles])
    device_s = flops / (users.drawn("gflops")[:, None] * 1e9)
    measured = users.given("measured") > 0
    for index in np.unique(model[measured]):
        rows = measured & (model == index)
        head_s = np.array(profiles[index].head_times_s())
        device_s[rows] = np.outer(users.given("slowdown")[rows], np.pad(head_s, (0, width - len(head_s)), "edge"))
    if edge.measured:
        head_s = per_user([_edge_profile(edge, profile).head_times_s() for profile in profiles])
        unit_s = (head_s[:, -1:] - head_s) * edge.slowdown
    else:
        unit_s = (flops[:, -1:] - flops) / (edge.unit_gflops * 1e9)

    allowed = np.zeros((len(users.groups), width), bool)
    first_user = np.searchsorted(users.group, np.arange(len(users.groups)))
    for index, group in enumerate(users.groups):
        profile = profiles[group_model[index]]
        with located(f"user {users.ids[first_user[index]]!r}"):
            allowed[index, : len(profile.cuts)] = allowed_cuts(group, profile)

    tasks = users.drawn("tasks")
    return {
        "profiles": profiles,
        "model": model,
        "last_cut": np.array([len(profile.cuts) - 1 for profile in profiles])[model],
        "device_s": device_s * tasks[:, None],
        "unit_s": unit_s * tasks[:, None],
        "upload_bits": 8 * per_user([[cut.upload_bytes for cut in each.cuts] for each in profiles]) * tasks[:, None],
        "result_bits": 8 * np.array([profile.result_bytes for profile in profiles], float)[model] * tasks,
        "measured": measured | bool(edge.measured),
        "allowed": allowed[users.group],
    }


def _edge_profile(edge: Edge, device: Profile) -> Profile:
    if not isinstance(edge.measured, list):
        return device
    with located("edge.measured"):
        for profile in cast(list[Profile], edge.measured):
            if profile.model == device.model:
                check_same_model(device, profile)
                return profile
        raise InputError(f"none of these profiles is of the model {device.model}")


def _channels(scenario: Scenario, users: _Users, sites_m: np.ndarray) -> tuple[Channels, np.ndarray]:
    radio = scenario.radio
    named_ap = users.given("ap")
    places_m = np.column_stack([users.given("x_m"), users.given("y_m")])
    if radio.gains is None:
        square = np.where(np.isnan(named_ap), users.uniform("square") * radio.aps, named_ap).astype(int)
        offset_m = radio.ap_spacing_m * (np.column_stack([users.uniform("x"), users.uniform("y")]) - 0.5)
        places_m = np.where(np.isnan(places_m), sites_m[square] + offset_m, places_m)
        distance_m = cdist(places_m, sites_m)
        mean_gain = 10 ** (-radio.reference_loss_db / 10) * np.maximum(distance_m, 1) ** -radio.path_loss_exponent
        given, closest = np.empty((0, 0, 0, 0)), distance_m.argmin(axis=1)
    else:
        with located("radio.gains"):
            links = gains_file.checked(radio.gains, (len(users.ids), radio.aps, radio.subchannels))
        given = np.ascontiguousarray(np.stack(list(links.values())))
        mean_gain = given.mean(axis=(0, 3))
        closest = mean_gain.argmax(axis=1)
    ap = np.where(np.isnan(named_ap), closest, named_ap).astype(np.int64)
    return Channels(ap, given, mean_gain, users.key, radio.subchannels, float(radio.sic_residual)), places_m
