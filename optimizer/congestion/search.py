"""The state of the best responses: built from a problem, swept until it settles, and turned into a decision."""

import numpy as np

from optimizer.annealer.objective import local_figures, search_relaxation
from optimizer.annealer.start import as_far_as_it_fits, best_options_of
from optimizer.annealer.stream_links import traffic_of
from optimizer.congestion import queues
from optimizer.congestion.interference import update_interference
from optimizer.congestion.responses import CHOOSE, HOLD, ON_DEVICE, RADIO, RETUNE, USER, Game, Rules, sweep
from optimizer.costs.best_response import edge_limits, set_price
from optimizer.costs.scheduled_rates import band_of
from optimizer.plans.schema import Plan, Predicted
from optimizer.problems.association import candidates_of
from optimizer.problems.problem import Decision, Problem
from optimizer.random_streams import uniforms, user_keys
from optimizer.scenarios.traffic import horizon_s
from optimizer.solvers.assignment import refuse_if_stuck
from optimizer.solvers.run import Run, margin_of

FEW = 0.02  # of a busy cell's users: so many can change their split in one step without a swing

_ROUNDING = 5e-10
_POWER_STEPS = 3.0, 1.3  # in the first step and the last
_STEEPER = 30  # how much the price of reserved units steepens from the first step to the last
_SETTLED = 1e-4  # a step's gain, over the cost
_MOST_UPDATES, _AGREEMENT = 40, 2e-3  # of the airtimes; and a relative change at which they end
_BUSY, _LEAST_IDLE = 0.3, 0.1  # a link's feedback from which users can swing; and its least distance from 1
_RADIO_TOLLS = "toll", "toll_per_w"
_CHANGING = "radios", "users", "added", "sums", "unit_price"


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
        radios, users, ap = (
            np.zeros((2, len(candidates.user)), RADIO),
            np.zeros(problem.users, USER),
            candidates.problem.ap,
        )
        radios["gain"], radios["drift"] = traffic.mean_gain[:, candidates.user, ap], traffic.drift[candidates.user, ap]
        radios["noise_w"] = problem.noise_w[:, None] * problem.subchannels
        best = best_options_of(relaxed)
        lost_s = best["deadline_s"] + traffic.streams["local_s"][candidates.user[best["user"]]]
        radios["hopeless_s_per_bit"][:, best["user"]] = lost_s / np.maximum(
            [best["upload_bits"], best["result_bits"]], 1
        )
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
        self.band_is_busy = False  # whether one ever was
        self._limited = bool(not problem.pooled and np.isfinite(problem.units_per_ap))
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
        self._update(Rules())

    def descend(self, steps: int) -> None:
        """Where a band is nearly full, airtimes follow a change slowly, so users who all chose at once would swing.

        A step that does not lower the model's cost is therefore undone, and then fewer users may change.
        """
        share, game = 1.0, self.game
        slopes = self._price_slope * np.geomspace(1, _STEEPER, steps)
        for power_step, slope in zip(np.geomspace(*_POWER_STEPS, steps), slopes, strict=True):
            saved, before = self.save(), self._merit(slope)
            self.step(Rules(power_step=power_step**share**0.5, price_slope=slope), share)
            gain = before - self._merit(slope)
            if gain < 0 and self.band_is_busy:
                self.restore(saved)
                share /= 2
            if self._limited:
                taken = game.sums[:, queues.UNITS] / game.supply.clip(1e-9)
                game.unit_price[:] = (game.unit_price + slope * (taken - 1)).clip(0)
            if (
                self._run.should_stop()
                or share < FEW / 4
                or (0 <= gain < _SETTLED * before and not game.unit_price.any())
            ):
                break

    def _merit(self, price_slope: float) -> float:
        """The cost, with the augmented Lagrangian's term for reserved units; infinite until all who must, offload."""
        game, rent = self.game, 0.0
        if self._limited:
            supply = np.where(np.isfinite(game.supply), game.supply.clip(1e-9), game.sums[:, queues.UNITS] + 1)
            price = (game.unit_price + price_slope * (game.sums[:, queues.UNITS] / supply - 1)).clip(0)
            rent = np.sum((price**2 - game.unit_price**2) * supply) / (2 * price_slope * self.problem.users)
        return np.inf if (self.problem.must_offload & ~self.on_air).any() else self.predicted.cost + rent

    def step(self, rules: Rules, share: float, radio_factor: float = 1.0) -> None:
        """All retune, and in each cell this share may change their split: those with the most regret.

        `radio_factor` multiplies the radio's tolls for this step.
        """
        game, order = self.game, self._order
        for name in _RADIO_TOLLS:
            game.radios[name] *= radio_factor
        if share < 1:
            sweep(game, rules._replace(freedom=RETUNE), order)
            regret, ap = game.users["regret"], self.problem.ap
            order = np.lexsort((-regret, ap))
            place = np.arange(len(order)) - np.searchsorted(ap[order], ap[order])
            order = order[(place < share * np.bincount(ap)[ap[order]]) & (regret[order] > 0)]
        sweep(game, rules._replace(freedom=CHOOSE), order)
        self._update(rules)

    def _update(self, rules: Rules) -> None:
        """Everyone's figures and the radio's tolls, with no new choice, until the airtimes agree."""
        game, links = self.game, range(2 * (self.game.scheduled and len(self.game.options) > 0))
        crowds = game.sums[:, queues.CROWD : queues.CROWD + 2]
        for _ in range(_MOST_UPDATES):
            before = crowds.copy()
            for link in links:
                per_w = update_interference(game, link, self._mean_gain[link], self.candidates.user)
                # One more on the air keeps the others there for longer, and those still others: hence the feedback.
                idle = (1 - game.sums[:, queues.FEEDBACK + link]).clip(_LEAST_IDLE)
                game.radios["toll"][link] = (game.sums[:, queues.PER_CROWD + link] / idle)[game.ap]
                game.radios["toll_per_w"][link] = per_w
            sweep(game, rules._replace(freedom=HOLD), self._order)
            self.band_is_busy |= bool(game.sums[:, queues.FEEDBACK : queues.FEEDBACK + 2].max() > _BUSY)
            if np.abs(crowds - before).sum() <= _AGREEMENT * crowds.sum():
                break

    def keep_within_supply(self) -> None:
        """Those who lose least give up reserved units, and what the prices left over goes to those who gain most."""
        if not self._limited:
            return
        game, share = self.game, FEW
        rules = Rules(price_slope=self._price_slope, within_supply=True)
        # Twice with everyone, so that others make room for whoever must offload.
        while share < 4 and (self._over_supply.any() or (self.problem.must_offload & ~self.on_air).any()):
            self.step(rules, share)
            share *= 2
        prices, game.unit_price[:] = game.unit_price.copy(), 0
        waiting = np.flatnonzero(~self.on_air & (prices[self.problem.ap] > 0))
        sweep(game, rules._replace(freedom=RETUNE), waiting)
        sweep(game, rules._replace(freedom=CHOOSE), waiting[np.argsort(-game.users["regret"][waiting], kind="stable")])
        game.unit_price[:] = prices

    @property
    def _over_supply(self) -> np.ndarray:
        return np.asarray(self.game.sums[:, queues.UNITS] > self.game.supply * (1 + _ROUNDING))

    @property
    def on_air(self) -> np.ndarray:
        return np.asarray(self.game.users["option"] != ON_DEVICE)

    @property
    def predicted(self) -> Predicted:
        users = self.game.users
        cost, late_share = np.where(self.on_air, (users["cost"], users["late"]), self._local).mean(axis=1)
        return Predicted(cost=cost, late_share=late_share)

    def share_of(self, toll: str) -> float:
        """`radio_toll` or `pool_toll`, over the cost: how much the users are in each other's way there."""
        return float(np.mean(self.game.users[toll] * self.on_air) / max(self.predicted.cost, 1e-300))

    def save(self) -> list[np.ndarray]:
        return [getattr(self.game, name).copy() for name in _CHANGING]

    def restore(self, saved: list[np.ndarray]) -> None:
        for name, array in zip(_CHANGING, saved, strict=True):
            getattr(self.game, name)[:] = array

    def decision(self) -> Decision:
        """It has no subchannels."""
        problem, game, on_air, decision = self.problem, self.game, self.on_air, self.problem.all_on_device()
        chosen = game.options[game.users["option"][on_air]]
        for name in ("cut", "encoding", "cloud"):
            getattr(decision, name)[on_air] = chosen[name]
        decision.ap[on_air], decision.edge_units[on_air] = game.ap[chosen["user"]], game.users["units"][on_air]
        decision.power_w[:], decision.subchannel[:, on_air] = game.users["power_w"].T, 0
        over = self._over_supply[problem.aps_of(decision.ap)]
        refuse_if_stuck(problem, ~on_air | (over & ~decision.cloud), "no AP has a link and an edge unit left for it")
        return decision
