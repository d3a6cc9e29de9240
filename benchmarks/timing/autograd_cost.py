"""Li-GD's smoothed cost in plain PyTorch: the reference for the analytic gradient's values and speed."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from optimizer.problems.problem import Problem
from optimizer.solvers.ligd import STEEPNESS


class AutogradCost:
    """For a problem with given gains, in which everyone offloads. Whatever is constant is prepared once."""

    def __init__(self, problem: Problem, cut: np.ndarray, dtype: torch.dtype = torch.float64) -> None:
        self.problem, self._real = problem, partial(torch.tensor, dtype=dtype)
        self.ap = torch.tensor(problem.ap)
        self.member = one_hot(self.ap, problem.aps).to(dtype)  # [users, aps]
        gains = self._real(problem.channels.given / problem.noise_w[:, None, None, None])
        self.own = gains[:, range(problem.users), self.ap]  # [link, users, subchannels]
        # [link, subchannels, users, aps], so that the sums between cells are batched matrix products.
        self.cross = (gains * (1 - self.member)[..., None]).permute(0, 3, 1, 2).contiguous()
        by_gain = self.own.argsort(dim=1, stable=True)
        by_gain[1] = by_gain[1].flip(0)  # so that on both links a user hears those before it
        self.order = by_gain.gather(1, self.ap[by_gain].argsort(dim=1, stable=True))
        self.place = self.order.argsort(dim=1)
        self.cell_sizes = [len(cell) for cell in problem.cells]
        self.device_s, self.unit_s, upload_bits = (
            self._real(problem.at(table, cut)) for table in (problem.device_s, problem.unit_s, problem.upload_bits)
        )
        self.bits = torch.stack([upload_bits, self._real(problem.result_bits)])

    def _within_cell(self, link: int, values: Tensor) -> Tensor:
        """For each user, the sum over the users of its cell whom it hears, and a residual of those it cancels."""
        cells = [cell for cell in values.gather(0, self.order[link]).split(self.cell_sizes) if len(cell)]
        sums = [pad(cell.cumsum(0), (0, 0, 1, -1)) for cell in cells]
        if residual := self.problem.channels.sic_residual:
            sums = [heard + residual * (cell.sum(0) - cell - heard) for cell, heard in zip(cells, sums, strict=True)]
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
            sinr = power_w[link, :, None] * self.own[link] / (1 + other_cells + own_cell)
            if problem.snr_gap > 1 or math.isfinite(problem.max_bits_per_hz):
                sinr = (sinr / problem.snr_gap).clamp(max=2**problem.max_bits_per_hz - 1)
            rate_bps = problem.width_hz[link] / math.log(2) * (beta[link] * sinr.log1p()).sum(1)
            link_s.append(self.bits[link] / rate_bps)
        speedup = units**problem.speedup_exponent
        latency_s = self.device_s + self.unit_s / speedup + link_s[0] + link_s[1]
        energy_j = self._real(problem.device_power_w) * self.device_s + problem.unit_power_w * speedup**2 * self.unit_s
        energy_j = energy_j + power_w[0] * link_s[0] + power_w[1] * link_s[1]
        deadline_s = self._real(problem.deadline_s)
        late = torch.sigmoid(STEEPNESS * (latency_s / deadline_s - 1))
        w_delay, w_qoe, w_resource = self._real(problem.weights)
        return (
            w_delay * latency_s / problem.time_scale_s
            + w_qoe * late * ((latency_s - deadline_s) / problem.time_scale_s + 1)
            + w_resource * (energy_j / problem.energy_scale_j + speedup / problem.compute_scale)
        ).sum()

    def variables(self, beta: np.ndarray, power_w: np.ndarray, units: np.ndarray) -> list[Tensor]:
        return [self._real(array).requires_grad_() for array in (*beta, power_w, units)]

    def value_and_gradient(self, *variables: Tensor) -> tuple[float, list[Tensor]]:
        """Gradients by the two links' shares, the powers and the units."""
        value = self(list(variables[:2]), *variables[2:])
        return value.item(), list(torch.autograd.grad(value, variables))
