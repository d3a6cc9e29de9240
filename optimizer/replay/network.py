"""A problem's users, radio and servers, running under one plan after another."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from optimizer.compiled import kernel
from optimizer.compiled.threads import using_threads
from optimizer.costs.evaluator import decided_splits, work_of
from optimizer.problems.association import copies
from optimizer.problems.key_frames import key_frame_table
from optimizer.problems.problem import Decision, Modems, Problem
from optimizer.random_streams import uniforms, user_keys
from optimizer.replay.arrivals import Arrivals, Arrived
from optimizer.replay.dynamics import Dynamics
from optimizer.replay.engine import DEVICE, DOWNLINK_STAGE, EDGE, REQUEST, UPLINK_STAGE, Engine, Processors, Stage
from optimizer.replay.links import Links
from optimizer.replay.pools import Pools
from optimizer.replay.scheduler import Scheduler
from optimizer.replay.tally import Tally
from optimizer.scenarios.traffic import check_run, expected_requests, length_s, mean_rate_hz
from splitcore import limits
from splitcore.errors import InputError
from splitcore.progress import Progress, silent
from splitcore.split_option import is_key_frame

_STRETCH_S, _STRETCH_REQUESTS = 1, 20_000  # the most that the engine takes at once; no result depends on them
_LAST_STRETCH_S = 60


class Network:
    """Time is counted in whole slots. Requests arrive for `seconds`; `finish` then sees them all to their end.

    A user whom no plan has named yet computes on its device. If it may not, its requests are dropped when due.
    """

    def __init__(
        self,
        problem: Problem,
        seed: int,
        keep_requests: bool = False,
        progress: Progress = silent,
        dynamics: Dynamics | None = None,
    ) -> None:
        assert problem.traffic
        self.settings, self._progress = problem.traffic.settings, progress
        self.dynamics = dynamics or Dynamics(problem, seed)
        self.everyone = everyone = self.dynamics.everyone
        movement = self.dynamics.movement
        stays = movement.stays()
        streams = everyone.frame_rate_hz[stays.user], stays.enter_s, stays.leave_s
        requests_per_s = mean_rate_hz(self.settings, *streams)
        check_run(self.settings, everyone.users, everyone.aps, requests_per_s, keep_requests)
        self.seconds = length_s(self.settings, requests_per_s)
        self.slot, self.end_slot = 0, self.slots(self.seconds)
        self._stretch = max(1, self.slots(min(_STRETCH_S, _STRETCH_REQUESTS / requests_per_s)))
        assert everyone.traffic
        requests = everyone.ids, everyone.traffic.poisson, everyone.frame_rate_hz, everyone.compute_spread
        self._arrivals = Arrivals(*requests, seed, movement.enter_s, np.minimum(movement.leave_s, self.seconds))
        self._links = [(Scheduler if everyone.scheduled else Links)(link, self.dynamics) for link in range(2)]
        edge = Pools(everyone) if everyone.pooled else Processors(everyone.users)
        self._stages: list[Stage] = [Processors(everyone.users), self._links[0], edge, self._links[1]]
        self._engine = Engine(self._stages)
        self._tails = ModemTails(everyone.modems) if everyone.modems and everyone.tail_j.any() else None
        expected = np.bincount(stays.user, expected_requests(*streams, self.seconds))
        self.tally = Tally(everyone, self.settings.warm_up_s, self.seconds, expected, keep_requests)
        self.plans = self.handovers = 0
        self._key_frames = key_frame_table(everyone)
        self._key_frame_phase = uniforms(user_keys(f"{seed} key frames", everyone.ids), 0)
        self._has_server = everyone.places(everyone.min_units) > 0
        self.asked_again = False  # whether anyone has taken a snapshot to plan for
        self._index = {name: user for user, name in enumerate(everyone.ids)}
        self._pending: deque[tuple[int, Problem, Decision, np.ndarray]] = deque()
        self._on_device = _requests_under(everyone, everyone.all_on_device())
        self.next_requests = self._on_device.copy()  # each user's, were it to come now
        self.unplanned = np.ones(everyone.users, bool)  # whom no plan has ever named
        self._on_its_own = self.unplanned.copy()  # those, and whom the plan in force left out for being away

    @property
    def time_s(self) -> float:
        return self.slot * self.dynamics.slot_s

    def slots(self, seconds: float) -> int:
        """Rounded up."""
        return math.ceil(seconds / self.dynamics.slot_s - 1e-6)

    def users_of(self, problem: Problem) -> np.ndarray:
        """Where a snapshot's users are among `everyone`."""
        return np.array([self._index[name] for name in problem.ids])

    def snapshot(self, own_fading_only: bool = False) -> Problem | None:
        self.asked_again = True
        return self.dynamics.snapshot(self.time_s, own_fading_only)

    def queues(self) -> np.ndarray:
        """The requests that wait or are served now, [stage, everyone]."""
        return self._engine.queues(self.time_s, self.everyone.users)

    def loads(self) -> dict[int, np.ndarray]:
        """For each stage that is shared, the work that each AP was offered over what it can serve, [aps]."""
        shared = {index: stage for index, stage in enumerate(self._stages) if isinstance(stage, Scheduler | Pools)}
        return {index: stage.offered_s / self.seconds for index, stage in shared.items()}

    def follow(self, problem: Problem, decision: Decision) -> None:
        """A decision for the present snapshot. One for time 0 takes effect at once, and others after the plan delay."""
        delay = self.slots(self.settings.plan_delay_ms / 1e3) if self.slot else 0
        self.plans += 1
        # Its gains are not needed again, and several plans may be waiting.
        light = replace(problem, channels=problem.channels._replace(given=np.empty((0, 0, 0, 0))))
        away = self.dynamics.movement.away(np.arange(self.everyone.users), self.time_s)
        self._pending.append((self.slot + delay, light, decision.copy(), away))

    def run_until(self, slot: int) -> None:
        while self.slot < min(slot, self.end_slot):
            self._progress("Replay, seconds", int(self.time_s), math.ceil(self.seconds))
            self._advance(min(slot, self.end_slot, self.slot + self._stretch))

    @using_threads()
    def finish(self) -> None:
        """Run to the end under the last plan, until no request is under way. Places are held from the last arrival."""
        self.run_until(self.end_slot)
        self.dynamics.hold()
        stretch = self._stretch
        while len(waiting := self._engine.under_way):
            if self.time_s > self.seconds + limits.REPLAY_SECONDS:
                name = self.everyone.ids[waiting["user"][0]]
                raise InputError(f"user {name!r} still has a request under way a day after the last one arrived")
            self._advance(self.slot + stretch)
            stretch = min(2 * stretch, self.slots(_LAST_STRETCH_S))

    def _advance(self, slot: int) -> None:
        """To that slot, or to where the frame or the plan changes before it."""
        while self._pending and self._pending[0][0] <= self.slot:
            self._adopt(*self._pending.popleft()[1:])
        if self.everyone.hands_over_between_plans:
            self._hand_over()
        self.slot = int(min(slot, self.dynamics.frame_end, self._pending[0][0] if self._pending else slot))
        arrived = self._arrivals.until(self.time_s)
        sent = arrived.without(self.dynamics.movement.away(arrived.user, arrived.time_s))
        ended = self._engine.advance(self._requests(sent), self.time_s)
        if self._tails:
            self._tails.charge(ended, self._engine.under_way, self.time_s)
        self.tally.add(ended)
        self.dynamics.go_to(self.slot)

    def _adopt(self, problem: Problem, decision: Decision, away: np.ndarray) -> None:
        """One who is sent back to its device keeps its radio for the requests that are under way."""
        users = self.users_of(problem)
        # The plan may have given the subchannels and units of those who were away to others.
        self.next_requests[away], self._on_its_own[away], self._on_its_own[users] = self._on_device[away], True, False
        self.unplanned[users] = False
        self._put_in_force(users, problem, decision)

    def _hand_over(self) -> None:
        """Those whom event A3 has moved since the plan take their choices with them."""
        planned = self.next_requests
        users = np.flatnonzero((planned["cut"] != self.everyone.last_cut) & (self._serving() != planned["ap"]))
        if len(users):
            power_w = np.array([links.senders["power_w"][users] for links in self._links])
            cut, encoding, cloud, ap = (planned[name][users] for name in ("cut", "encoding", "cloud", "ap"))
            units = planned["speedup"][users] ** (1 / self.everyone.speedup_exponent)
            decision = Decision(cut, np.zeros((2, len(users)), int), power_w, units, encoding, cloud, ap)
            self._put_in_force(users, copies(self.everyone, users), decision)

    def _serving(self) -> np.ndarray:
        """[everyone]. One whose tail runs at the edge is not handed to an AP that has no server."""
        assert self.dynamics.handover
        serving, planned = self.dynamics.handover.serving, self.next_requests
        return np.where(planned["cloud"] | self._has_server[serving], serving, planned["ap"])

    def _put_in_force(self, users: np.ndarray, problem: Problem, decision: Decision) -> None:
        if self.everyone.hands_over_between_plans:  # also while the plan was on its way
            self.next_requests["cloud"][users] = decision.cloud
            self.next_requests["ap"][users] = problem.aps_of(decision.ap)
            decision.ap = self._serving()[users]
            most = np.where(decision.cloud, np.inf, problem.ap_units[decision.ap])
            decision.edge_units = np.minimum(decision.edge_units, most)
        self.next_requests[users], remote = _requests_under(problem, decision), decision.cut != problem.last_cut
        users, ap = users[remote], problem.aps_of(decision.ap)[remote]
        former_ap = self._links[0].senders["ap"][users]
        changing = users[(former_ap >= 0) & (former_ap != ap)]
        self.handovers += len(changing)
        for link, links in enumerate(self._links):
            links.senders["off_air_until_s"][changing] = self.time_s + self.settings.handover_ms / 1e3
            links.tune(users, ap, decision.subchannel[link, remote], decision.power_w[link, remote])

    def _requests(self, arrived: Arrived) -> np.ndarray:
        requests, deadline_s = self.next_requests[arrived.user], self.everyone.deadline_s[arrived.user]
        requests["user"], requests["number"] = arrived.user, arrived.number
        requests["times_s"][:, 0], requests["due_s"] = arrived.time_s, arrived.time_s + deadline_s
        requests["work"][:, [DEVICE, EDGE]] *= arrived.stretch.T
        if self._key_frames.any() and (others := self.everyone.encodings):
            coded = np.flatnonzero(requests["encoding"])
            user, model = arrived.user[coded], self.everyone.model[arrived.user[coded]]
            column = others.first[model, requests["cut"][coded]] + requests["encoding"][coded] - 1
            share, key, other = self._key_frames[model, column].T
            is_key = is_key_frame(arrived.number[coded], share, self._key_frame_phase[user])
            requests["work"][coded, UPLINK_STAGE] *= np.where(is_key, key, np.where(share, other, 1))
        if (stranded := (self._on_its_own & self.everyone.must_offload)[arrived.user]).any():
            requests["times_s"][stranded, UPLINK_STAGE] = arrived.time_s[stranded]
            requests["times_s"][stranded, UPLINK_STAGE + 1 :] = requests["due_s"][stranded, None]
            requests["waited_s"][stranded, UPLINK_STAGE] = deadline_s[stranded]
            requests["dropped_at"][stranded] = UPLINK_STAGE
        return requests


def _requests_under(problem: Problem, decision: Decision) -> np.ndarray:
    """One for each user, with no time of arrival yet."""
    remote, splits = decision.cut != problem.last_cut, decided_splits(problem, decision)
    work = work_of(problem.associated(decision.ap), splits)
    speedup = np.where(remote, decision.edge_units, 0.0) ** problem.speedup_exponent
    requests = np.zeros(problem.users, REQUEST)
    requests["cut"], requests["encoding"], requests["cloud"] = splits[1:]
    requests["ap"], requests["speedup"], requests["wired_s"] = problem.aps_of(decision.ap), speedup, work.wired_s
    requests["times_s"], requests["dropped_at"] = np.inf, -1
    amounts, power_w = requests["work"].T, requests["power_w"].T
    amounts[DEVICE], power_w[DEVICE] = work.device_s, problem.device_power_w
    amounts[UPLINK_STAGE], amounts[DOWNLINK_STAGE] = work.upload_bits * remote, problem.result_bits * remote
    power_w[UPLINK_STAGE] = power_w[DOWNLINK_STAGE] = problem.radio_power_w
    np.divide(work.unit_s, speedup, amounts[EDGE], where=remote)
    power_w[EDGE] = work.unit_power_w * speedup**3  # equation 22: lambda^2 t_unit, within t_unit / lambda
    return requests


class ModemTails:
    """A transfer pays for the tail before it: tail_w min(tail_s, the time since the user's last transfer).

    A user's first transfer pays a snapshot's tail, in place of the one after its last.
    """

    def __init__(self, modems: Modems) -> None:
        self._modems = modems
        self._last_s = np.full(len(modems.tail_w), np.nan)  # until when each has sent or received

    def charge(self, ended: np.ndarray, under_way: np.ndarray, until_s: float) -> None:
        """After each stretch of time. A transfer that was seen before leaves no gap, and so pays nothing more."""
        requests = np.concatenate([ended, under_way])
        row, link = np.nonzero(requests["served_s"][:, [UPLINK_STAGE, DOWNLINK_STAGE]])
        stage, user = np.where(link, DOWNLINK_STAGE, UPLINK_STAGE), requests["user"][row]
        wired_s = link * requests["wired_s"][row]  # the engine adds it at the end, but the modem waits for it first
        start_s = requests["times_s"][row, stage] + requests["waited_s"][row, stage] + wired_s
        end_s = np.minimum(requests["times_s"][row, stage + 1], until_s) + wired_s
        idle_s = _idle_s(np.argsort(start_s, kind="stable"), user, start_s, end_s, self._last_s)
        tail_j = self._modems.tail_w[user] * np.minimum(idle_s, self._modems.tail_s[user])
        paid_j = np.bincount(row, np.where(np.isnan(idle_s), self._modems.tail_j[user], tail_j), len(requests))
        ended["energy_j"] += paid_j[: len(ended)]
        under_way["energy_j"] += paid_j[len(ended) :]


@kernel
def _idle_s(
    order: np.ndarray, user: np.ndarray, start_s: np.ndarray, end_s: np.ndarray, last_s: np.ndarray
) -> np.ndarray:
    """NaN before a user's first."""
    idle_s = np.full(len(user), np.nan)
    for index in order:
        before_s = last_s[user[index]]
        if not np.isnan(before_s):
            idle_s[index] = max(start_s[index] - before_s, 0.0)
        last_s[user[index]] = before_s if before_s > end_s[index] else end_s[index]
    return idle_s
