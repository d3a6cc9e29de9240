"""From a scenario to a problem: draw the users, place them, and convert to SI units."""

from dataclasses import replace

import numpy as np

from optimizer.compiled.threads import using_threads
from optimizer.problems.association import subset
from optimizer.problems.key_frames import may_send_video
from optimizer.problems.placement import first_speeds_mps, place_network
from optimizer.problems.problem import Modems, Problem, watts
from optimizer.problems.traffic import Mobility, Streams
from optimizer.problems.users import Users
from optimizer.problems.workloads import check_table_size, workloads
from optimizer.radio.path_loss import LIGHT_M_PER_S
from optimizer.scenarios.files import Resolver
from optimizer.scenarios.schema import Scenario
from splitcore.errors import InputError
from splitcore.modems import MODEMS, W_PER_MBPS, Modem
from splitcore.progress import Progress, silent
from splitcore.split_option import OptionLimits

_CELLS_A_SECOND = 10  # a replay sets the places no more often


def build_problem(scenario: Scenario, progress: Progress = silent) -> Problem:
    """Draw a scenario's users and channels, and convert everything to arrays.

    Args:
        scenario: Any files that it still names are read, relative to the current folder.
        progress: For a large network, called along the way with the stage's name, the users done and the users in all.

    Returns:
        The problem, in seconds, bits, watts and hertz. The same scenario always gives the same one.

    Raises:
        InputError: A profile or the gains are missing or do not fit, or a user's limits bar every cut.
    """
    scenario = Resolver()(scenario)
    radio, edge, scales = scenario.radio, scenario.edge, scenario.objective.scales
    check_table_size(users := Users(scenario))
    with using_threads():
        places = place_network(scenario, users, progress)
    mobility = places.pop("mobility", None)
    speed = places["site_table"].speed if places["site_table"] else np.ones(radio.ap_count)
    work = workloads(scenario, users, speed[places["channels"].ap])
    power_w = users.drawn("power_w")
    local_s = work["device_s"][:, -1]
    chosen = [group.weights or scenario.objective.weights for group in users.groups]
    weights = np.array([(each.delay, each.qoe, each.resource) for each in chosen], float)[users.group].T
    width_hz = np.array([radio.uplink_mhz, radio.downlink_mhz]) * 1e6 / radio.subchannels
    min_power_w, max_power_w = watts(np.array([radio.uplink_power_dbm, radio.downlink_power_dbm])).T.copy()
    energy_scale_j = scales.energy_j or float(np.mean(power_w * local_s))
    if not energy_scale_j:
        raise InputError("every user has power_w 0, so energy has no scale; set objective.scales.energy_j")
    problem = Problem(
        seed=scenario.seed,
        ids=users.ids,
        **work,
        device_power_w=power_w,
        deadline_s=users.drawn("deadline_ms") / 1e3,
        frame_rate_hz=np.nan_to_num(users.given("frame_rate_hz")),
        weights=weights / weights.sum(axis=0),
        **places,
        width_hz=width_hz,
        noise_w=watts(radio.noise_dbm_per_hz) * width_hz,
        min_power_w=min_power_w,
        max_power_w=max_power_w,
        min_received_w=float(watts(radio.min_received_dbm)) * (radio.access == "reserved"),
        users_per_subchannel=radio.users_per_subchannel,
        unit_power_w=float(edge.unit_power_w),
        min_units=float(edge.units_per_user[0]),
        max_units=float(edge.units_per_user[1]),
        speedup_exponent=float(edge.speedup_exponent),
        time_scale_s=float(scales.time_s or np.mean(local_s)),
        energy_scale_j=float(energy_scale_j),
        compute_scale=float(scales.compute or edge.units_per_user[1] ** edge.speedup_exponent),
        max_bits_per_hz=float(radio.max_bits_per_hz or np.inf),
        snr_gap=10 ** (radio.snr_gap_db / 10),
        fading_correlation=float(scenario.uncertainty.fading_correlation),
        compute_spread=float(scenario.uncertainty.compute_spread),
        edge_rtt_s=edge.rtt_ms / 1e3,
        modems=_modems(users),
        round_trips=_round_trips(users),
        max_leakage=np.array([OptionLimits.of(group).most_leakage for group in users.groups], object)[users.group],
        group=_named_groups(users),
        scheduled=radio.access == "scheduled",
        pooled=edge.sharing == "pooled",
    )
    if scenario.traffic is None:
        return problem if scenario.snapshot else replace(problem, needs_traffic=_why_traffic_is_needed(problem, users))
    return _over_time(problem, scenario, users, mobility)


def _named_groups(users: Users) -> np.ndarray | None:
    """An id without a count, or in a table's row, names one user."""
    names = [group.id if group.count and not group.origin else None for group in users.groups]
    return np.array(names, object)[users.group] if any(names) else None


def _round_trips(users: Users) -> np.ndarray | None:
    in_turn = users.given("sequential_tasks") > 0
    return np.where(in_turn, np.ceil(users.drawn("tasks")), 1) if in_turn.any() else None


def _modems(users: Users) -> Modems | None:
    presets = np.array([MODEMS[group.modem] if group.modem else Modem() for group in users.groups])[users.group].T
    stated = np.array([users.given(name) for name in Modem._fields])
    power_w, tail_w, tail_s = np.ascontiguousarray(np.where(np.isnan(stated), presets, stated))
    tail_j = tail_w * np.fmin(tail_s, 1 / users.given("frame_rate_hz"))
    w_per_mbps = np.array([W_PER_MBPS[group.modem] if group.modem else (0, 0) for group in users.groups])[users.group].T
    j_per_bit = 1e-6 * w_per_mbps * np.isnan(users.given("radio_power_w"))  # a power that is stated is the whole of it
    return Modems(power_w, tail_w, tail_s, tail_j, *j_per_bit) if power_w.any() or tail_j.any() else None


def _why_traffic_is_needed(problem: Problem, users: Users) -> str | None:
    """A snapshot holds for a user at rest whose request, if it is on time, has ended before the next one comes."""
    may_queue = (problem.frame_rate_hz * problem.deadline_s > 1) | (users.poisson & (problem.frame_rate_hz > 0))
    if may_queue.any():
        user = int(may_queue.argmax())
        rate = f"frame_rate_hz {problem.frame_rate_hz[user]:g}"
        return f"at {rate}, the requests of {users.named(user)} can wait behind each other"
    if (moves := users.drawn("speed_mps") > 0).any():
        return f"{users.named(int(moves.argmax()))} has a speed_mps, so its channel keeps changing"
    if (video := may_send_video(problem)).any():
        return f"{users.named(int(video.argmax()))} may send video, whose key frames are far larger than the rest"
    return None


def _over_time(problem: Problem, scenario: Scenario, users: Users, mobility: Mobility | None) -> Problem:
    """The problem with its `traffic`, and with only those users who are there at time 0."""
    assert scenario.traffic
    paths, speed_mps = mobility and mobility.paths, users.drawn("speed_mps")
    seconds = scenario.traffic.seconds or (paths.end_s if paths else None)
    streams = Streams(
        settings=scenario.traffic.model_copy(update={"mobility": None, "seconds": seconds}),
        poisson=users.poisson,
        speed_mps=first_speeds_mps(paths, speed_mps) if paths else speed_mps,
        wavelength_m=LIGHT_M_PER_S / (scenario.radio.carrier_ghz * 1e9),
    )
    problem = everyone = replace(problem, traffic=streams)
    if mobility is None:
        return everyone
    if paths:
        begins_s = np.where(paths.track < 0, 0, paths.times_s[paths.first[:-1][paths.track]])
        if begins_s.min() > 0:
            raise InputError(f"traffic.mobility: no user is there until {begins_s.min():g} s after its first point")
        problem = subset(everyone, np.flatnonzero(begins_s == 0))
    elif not speed_mps.any():
        raise InputError("traffic.mobility moves nobody, as every user's speed_mps is 0; give them a speed")
    elif speed_mps.max() > _CELLS_A_SECOND * mobility.cell_m:
        raise InputError(f"at {speed_mps.max():g} m/s a user would cross over {_CELLS_A_SECOND} cells a second")
    assert problem.traffic
    return replace(problem, traffic=problem.traffic._replace(mobility=mobility._replace(everyone=everyone)))


def size_of(network: Scenario | Problem) -> tuple[int, int]:
    """The users and the APs, without building anything."""
    if isinstance(network, Problem):
        return network.users, network.aps
    radio = network.radio
    masts = {site.place for site in radio.sites or ()} if radio.gains is None else ()
    return network.user_count, len(masts) or radio.ap_count
