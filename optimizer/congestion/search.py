"""The state of the best responses: built from a problem, swept until it settles, and turned into a decision."""

import numpy as np

from optimizer.annealer.objective import local_figures, search_relaxation
from optimizer.annealer.start import as_far_as_it_fits
from optimizer.annealer.stream_links import traffic_of
from optimizer.congestion import queues
from optimizer.congestion.interference import update_interference
from optimizer.congestion.responses import ON_DEVICE, RADIO, USER, Game, Rules, sweep
from optimizer.costs.best_response import edge_limits, set_price
from optimizer.costs.scheduled_rates import band_of
from optimizer.plans.schema import Plan, Predicted
from optimizer.problems.association import candidates_of
from optimizer.problems.problem import Decision, Problem
from optimizer.random_streams import uniforms, user_keys
from optimizer.scenarios.traffic import horizon_s
from optimizer.solvers.assignment import refuse_if_stuck
from optimizer.solvers.run import Run, margin_of

_POWER_STEPS = 3.0, 1.3  # in the first sweep and the last
_STEEPER = 30  # how much the price of reserved units steepens from the first sweep to the last
_FINAL_SWEEPS = 2  # within the supply: in the second, others make room for whoever must offload


class BestResponses:
    """It begins with everyone on the device."""

    def __init__(self, problem: Problem, run: Run) -> None:
        traffic, margin = traffic_of(problem), margin_of(problem, run.margin)
        assert traffic and problem.traffic
        self.problem, self._run, self._mean_gain = problem, run, traffic.mean_gain
        self.candidates = candidates = candidates_of(problem)
        self.relaxed = relaxed = search_relaxation(candidates.problem, margin)
        self._local = local_figures(problem, margin)
        self._order = np.argsort(uniforms(user_keys(f"{run.seed} turns", problem.ids), 0))
        radios, users, ap = np.zeros((2, len(candidates.user)), RADIO), np.zeros(problem.users, USER), candidates.problem.ap
        radios["gain"], radios["drift"] = traffic.mean_gain[:, candidates.user, ap], traffic.drift[candidates.user, ap]
        radios["noise_w"] = problem.noise_w[:, None] * problem.subchannels
        users["option"], users["power_w"] = ON_DEVICE, problem.max_power_w
        self.game = Game(
            edge=edge_limits(problem),
            bands=(band_of(problem, 0), band_of(problem, 1)),
            scheduled=problem.scheduled,
            slot_s=problem.traffic.settings.slot_ms / 1e3,
            compute_variance=float(np.expm1(problem.compute_spread**2)),
            power_range_w=np.column_stack([problem.min_power_w, problem.max_power_w]),
            options=relaxed.options.copy(),
            first_option=relaxed.first,
            first_candidate=candidates.first,
            ap=ap,
            handover_cost=self._handover_cost(),
            radios=radios,
            streams=traffic.streams,
            local_cost=np.where(problem.must_offload, np.inf, self._local[0]),
            users=users,
            added=np.zeros((problem.users, queues.SUMS)),
            sums=np.zeros((problem.aps, queues.SUMS)),
            supply=problem.ap_units.astype(float),
            unit_price=np.zeros(problem.aps),
        )
        set_price(self.game.options, self.game.edge, 0.0)
        self._price_slope = max(self._local[0].mean(), 1e-9) / problem.min_units

    def _handover_cost(self) -> np.ndarray:
        """Under way, a new AP takes a user off the air: a request that comes then waits, and may be late."""
        each, start = self.candidates.problem, self._run.start
        assert each.traffic
        if not (start and self._run.time_s):
            return np.zeros(each.users)
        former = {user.id: user.ap for user in start.users if user.edge_units}
        changes = each.ap != [former.get(name, ap) for name, ap in zip(each.ids, each.ap, strict=True)]
        off_air_s, (w_delay, w_qoe, _) = each.traffic.settings.handover_ms / 1e3, each.weights
        hit = w_delay * off_air_s / 2 / each.time_scale_s + w_qoe * np.minimum(off_air_s / each.deadline_s, 1)
        return np.asarray(changes * hit * min(off_air_s / horizon_s(each.traffic.settings), 1))

    def resume(self, plan: Plan) -> None:
        problem, decision = self.problem, as_far_as_it_fits(self.problem, plan)[0]
        if problem.roaming is not None:
            planned = {user.id: user.ap for user in plan.users}
            decision.ap = np.where(problem.roaming, [planned.get(name, -1) for name in problem.ids], -1)
        self.take(decision)

    def take(self, decision: Decision) -> None:
        """Make its choices the users', as far as they are among their options."""
        game, options, spread = self.game, self.game.options, self.candidates.spread(decision)
        same = [options[name] == getattr(spread, name)[options["user"]] for name in ("cut", "encoding", "cloud")]
        chosen = np.flatnonzero(np.all(same, axis=0))
        users = self.candidates.user[options["user"][chosen]]
        game.users["option"], game.added[:], game.sums[:] = ON_DEVICE, 0, 0
        game.users["option"][users] = chosen
        game.users["units"][users] = decision.edge_units[users].clip(game.edge.min_units, options["max_units"][chosen])
        game.users["power_w"] = decision.power_w.T.clip(*game.power_range_w.T)
        for _ in range(3):
            self._sweep(Rules(False, 1.0, 1.0, self._price_slope, False))

    def settle(self, toll_factor: float, sweeps: int) -> None:
        """The choices are feasible afterwards, also if the run is stopped."""
        game, limited = self.game, not self.problem.pooled and np.isfinite(self.problem.units_per_ap)
        slopes = self._price_slope * np.geomspace(1, _STEEPER, 2 * sweeps if limited else sweeps)
        for step, slope in zip(np.geomspace(*_POWER_STEPS, len(slopes)), slopes, strict=True):
            self._sweep(rules := Rules(True, toll_factor, step, slope, False))
            if limited:
                taken = game.sums[:, queues.UNITS] / game.supply.clip(1e-9)
                game.unit_price[:] = (game.unit_price + slope * (taken - 1)).clip(0)
            self._sweep(rules._replace(choosing=False))
            if self._run.should_stop():
                break
        for _ in range(_FINAL_SWEEPS * limited):
            self._sweep(rules._replace(within_supply=True))

    def _sweep(self, rules: Rules) -> None:
        for link in range(2 * (self.game.scheduled and len(self.game.options) > 0)):
            update_interference(self.game, link, self._mean_gain[link], self.candidates.user)
        sweep(self.game, rules, self._order)

    @property
    def on_air(self) -> np.ndarray:
        return np.asarray(self.game.users["option"] != ON_DEVICE)

    @property
    def predicted(self) -> Predicted:
        users = self.game.users
        cost, late_share = np.where(self.on_air, (users["cost"], users["late"]), self._local).mean(axis=1)
        return Predicted(cost=cost, late_share=late_share)

    @property
    def toll_share(self) -> float:
        """The tolls over the cost: how much the users are in each other's way."""
        return float(np.mean(self.game.users["toll"] * self.on_air) / max(self.predicted.cost, 1e-300))

    def decision(self) -> Decision:
        """It has no subchannels."""
        problem, game, on_air, decision = self.problem, self.game, self.on_air, self.problem.all_on_device()
        chosen = game.options[game.users["option"][on_air]]
        for name in ("cut", "encoding", "cloud"):
            getattr(decision, name)[on_air] = chosen[name]
        decision.ap[on_air], decision.edge_units[on_air] = game.ap[chosen["user"]], game.users["units"][on_air]
        decision.power_w[:], decision.subchannel[:, on_air] = game.users["power_w"].T, 0
        over = (game.sums[:, queues.UNITS] > game.supply * (1 + 1e-9))[problem.aps_of(decision.ap)]
        refuse_if_stuck(problem, ~on_air | (over & ~decision.cloud), "no AP has a link and an edge unit left for it")
        return decision
