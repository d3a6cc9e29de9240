"""Li-GD's smoothed cost in plain PyTorch: the reference for the analytic gradient's values and speed."""

import math

import numpy as np
import torch
from torch import Tensor

from optimizer.problem import Problem
from optimizer.solvers.ligd.smoothed import STEEPNESS


class AutogradCost:
    """For a problem with given gains, in which everyone offloads. Whatever is constant is prepared once."""

    def __init__(self, problem: Problem, cut: np.ndarray) -> None:
        self.problem = problem
        self.ap = torch.tensor(problem.ap)
        self.member = torch.nn.functional.one_hot(self.ap, problem.aps).double()  # [users, aps]
        gains = torch.tensor(problem.channels.given)
        self.own = gains[:, range(problem.users), self.ap]  # [link, users, subchannels]
        # [link, subchannels, users, aps], so that the sums between cells are batched matrix products.
        self.cross = (gains * (1 - self.member)[..., None]).permute(0, 3, 1, 2).contiguous()
        by_gain = self.own.argsort(dim=1, stable=True)
        self.order = by_gain.gather(1, self.ap[by_gain].argsort(dim=1, stable=True))
        self.place = self.order.argsort(dim=1)
        self.cell_sizes = [len(cell) for cell in problem.cells]
        self.device_s, self.unit_s, upload_bits = (
            torch.tensor(problem.at(table, cut)) for table in (problem.device_s, problem.unit_s, problem.upload_bits)
        )
        self.bits = torch.stack([upload_bits, torch.tensor(problem.result_bits)])

    def _within_cell(self, link: int, values: Tensor) -> Tensor:
        """For each user, the sum over the weaker (uplink) or stronger (downlink) users of its cell."""
        sums = []
        for cell in values.gather(0, self.order[link]).split(self.cell_sizes):
            running = cell.flip(0).cumsum(0).flip(0) if link else cell.cumsum(0)
            sums.append(running - cell)
        return torch.cat(sums).gather(0, self.place[link])

    def __call__(self, beta: list[Tensor], power_w: Tensor, units: Tensor) -> Tensor:
        problem, link_s = self.problem, []
        for link in range(2):
            sent_w = beta[link] * power_w[link, :, None]
            if link == 0:
                other_cells = torch.bmm(sent_w.T[:, None], self.cross[0])[:, 0].T[self.ap]
                own_cell = self._within_cell(0, sent_w * self.own[0])
            else:
                other_cells = torch.bmm(self.cross[1], (sent_w.T @ self.member)[..., None])[..., 0].T
                own_cell = self._within_cell(1, sent_w) * self.own[1]
            sinr = power_w[link, :, None] * self.own[link] / (problem.noise_w[link] + other_cells + own_cell)
            rate_bps = problem.width_hz[link] / math.log(2) * (beta[link] * sinr.log1p()).sum(1)
            link_s.append(self.bits[link] / rate_bps)
        speedup = units**problem.speedup_exponent
        latency_s = self.device_s + self.unit_s / speedup + link_s[0] + link_s[1]
        energy_j = (
            torch.tensor(problem.device_power_w) * self.device_s + problem.unit_power_w * speedup**2 * self.unit_s
        )
        energy_j = energy_j + power_w[0] * link_s[0] + power_w[1] * link_s[1]
        deadline_s = torch.tensor(problem.deadline_s)
        late = torch.sigmoid(STEEPNESS * (latency_s / deadline_s - 1))
        w_delay, w_qoe, w_resource = torch.tensor(problem.weights)
        return (
            w_delay * latency_s / problem.time_scale_s
            + w_qoe * late * ((latency_s - deadline_s) / problem.time_scale_s + 1)
            + w_resource * (energy_j / problem.energy_scale_j + speedup / problem.compute_scale)
        ).sum()

    def value_and_gradient(
        self, beta: np.ndarray, power_w: np.ndarray, units: np.ndarray
    ) -> tuple[float, list[Tensor]]:
        """Gradients by the two links' shares, the powers and the units."""
        variables = [torch.from_numpy(array).requires_grad_() for array in (*beta, power_w, units)]
        value = self(variables[:2], *variables[2:])
        return value.item(), list(torch.autograd.grad(value, variables))
