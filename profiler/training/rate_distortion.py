"""One step of training a bottleneck: fewer bits under a learned prior, against the error of a later layer."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from profiler.bottlenecks.autoencoder import Autoencoder, Design, as_map, from_map, in_float32, rounded
from profiler.encodings.entropy_coding import (
    IMPORTANCE_STEP,
    MOST_PREDICTED,
    MOST_SYMBOL,
    OFFSETS,
    groups,
    is_predicted,
)
from profiler.measurement.batching import Samples
from profiler.training.checkpoints import fast_arithmetic
from profiler.training.teacher import Teacher

_KEPT, _RIDGE = 0.98, 300  # of the earlier batches' moments at each step; in their units

_MUON_RATE, _ADAM_RATE, _SCALE_RATE = 0.02, 0.001, 0.01
_MEMORY_RATE = 0.03  # of the running means
_ELASTICITY = 3  # a hundredth more bits usually takes this many hundredths off the error


class Prior(nn.Module):
    """A logistic for each symbol, with the mean and the context that the coder's tables will have."""

    moments: torch.Tensor  # of the neighbours, with themselves and with what they predict

    def __init__(self, coder: Autoencoder) -> None:
        super().__init__()
        log_scale = (0.5 * (coder.spread**2 - 0.99).sqrt()).log() + coder.log_gain[0].detach()
        log_scale = torch.cat([torch.zeros_like(log_scale[:, :1]), log_scale], 1)
        self.log_scales = nn.Parameter(torch.stack([log_scale, torch.full_like(log_scale, -3.0)]))
        self._predicted = count = min(log_scale.shape[1], MOST_PREDICTED)
        self.register_buffer("moments", torch.zeros(len(OFFSETS) * count, (len(OFFSETS) + 1) * count).double())

    def bits(self, code: torch.Tensor, size: torch.Tensor) -> torch.Tensor:
        if is_predicted(code.shape):
            code = torch.cat([self._unpredicted(code[:, : self._predicted]), code[:, self._predicted :]], 1)
        noisy = (code + torch.rand_like(code) - 0.5).abs()
        spans = groups(code.shape[1])
        busy = [torch.zeros_like(code[:, :1]), *(code[:, span].abs().mean(1, True) for span in spans[:-1])]
        context = torch.cat([each.expand_as(code[:, span]) for each, span in zip(busy, spans, strict=True)], 1)
        base, slope = self.log_scales[:, size].exp()
        scale = 0.03 + base + slope * context
        # The mass of the step around the value, in a form that stays exact far out in the tail.
        nats = functional.softplus((noisy - 0.5) / scale) + functional.softplus(-(noisy + 0.5) / scale)
        return (nats - (-torch.expm1(-1 / scale)).log()).flatten(1).sum(1) / math.log(2)

    def _unpredicted(self, code: torch.Tensor) -> torch.Tensor:
        """What `Neighbours` would leave, with weights that fit the earlier batches."""
        (importance, others), (height, width), known = (code[:, :1], code[:, 1:]), code.shape[2:], len(self.moments)
        steps = torch.cat(
            [torch.ones_like(importance), (-IMPORTANCE_STEP * rounded(importance)).exp().expand_as(others)], 1
        )
        padded = functional.pad(code * steps, (1, 0, 1, 0)).movedim(1, -1)
        around = torch.cat([padded[:, 1 - up :, 1 - back :][:, :height, :width] for up, back in OFFSETS], -1)
        weights = torch.linalg.solve(self.moments[:, :known] + _RIDGE * torch.eye(known), self.moments[:, known:])
        rows = torch.cat([around, padded[:, 1:, 1:]], -1).detach().flatten(0, 2).double()
        rows = rows.nan_to_num().clamp(-MOST_SYMBOL, MOST_SYMBOL)  # one odd batch must not ruin the run
        self.moments.mul_(_KEPT).add_(rows[:, :known].T @ rows)
        with in_float32():
            return code - (around @ weights.float()).movedim(-1, 1) / steps


class Learner:
    """Each sample trains one size. The weight of its loss against its bits holds its error near the target."""

    def __init__(self, teacher: Teacher, coders: Sequence[Autoencoder], errors: Sequence[float]) -> None:
        self.teacher, self.coders, self._errors = teacher, list(coders), torch.tensor(errors)
        self._priors = [Prior(coder) for coder in coders]
        self._modules = nn.ModuleList([*coders, *self._priors])
        self._modules.register_buffer("usual", torch.zeros(3, len(errors)))  # each size's bits, loss and error
        self._modules.get_buffer("usual")[-1] = self._errors
        learned = {name: each for name, each in self._modules.named_parameters() if each.requires_grad}
        scales = [learned.pop(name) for name in list(learned) if ".log_" in name]
        self._hidden = [learned.pop(name) for name in list(learned) if name.endswith("weight") and "_out" not in name]
        self._matrices = [weight.detach().view(len(weight), -1) for weight in self._hidden]  # Muon takes only these
        self._muon = torch.optim.Muon(self._matrices, weight_decay=0, momentum=0.9, ns_steps=3)
        self._adam = torch.optim.Adam([{"params": list(learned.values())}, {"params": scales}], betas=(0.9, 0.99))

    def step(self, inputs: Samples, turn: int, rate: float) -> None:
        teacher, sizes = self.teacher, (torch.arange(len(inputs)) + turn) % len(self._errors)
        with torch.no_grad():
            crossing = teacher.head(inputs)
        with fast_arithmetic():
            with torch.no_grad():
                wanted = teacher.results(crossing)
            bits, rebuilt = torch.ones(len(inputs)), []
            for coder, prior, tensor in zip(self.coders, self._priors, teacher.tensors(crossing), strict=True):
                values = as_map(tensor, coder.design.channel_dim)
                rows = sizes.repeat_interleave(len(tensor) // len(sizes))
                code = coder.encode(values, rows)
                bits = bits + prior.bits(code, rows).view(len(inputs), -1).sum(1)
                values = coder.decode(rounded(code), rows, *values.shape[2:])
                rebuilt.append(from_map(values, tensor.shape, coder.design.channel_dim))
            found = teacher.results(crossing, rebuilt)
            loss, error = teacher.error(found, wanted, for_loss=True), teacher.error(found, wanted)
        usual, seen = self._modules.get_buffer("usual"), torch.stack([bits, loss, error]).detach()
        for size in sizes.unique() if seen.isfinite().all() else ():
            usual[:, size].lerp_(seen[:, sizes == size].mean(1), torch.where(usual[:, size] > 0, _MEMORY_RATE, 1))
        usual_bits, usual_loss, usual_error = usual
        weights = ((usual_error / self._errors) ** 3 / _ELASTICITY).clamp(0.01, 4) / usual_loss.clamp(min=1e-9)
        self._descend((bits / usual_bits[sizes] + loss * weights[sizes]).mean(), rate)

    def _descend(self, loss: torch.Tensor, rate: float) -> None:
        self._modules.zero_grad()
        loss.backward()
        if not nn.utils.clip_grad_norm_(self._modules.parameters(), 10.0).isfinite():
            return  # one odd batch must not ruin the run
        for matrix, weight in zip(self._matrices, self._hidden, strict=True):
            matrix.grad = None if weight.grad is None else weight.grad.reshape(matrix.shape)
        settings = [*self._muon.param_groups, *self._adam.param_groups]
        for group, peak in zip(settings, (_MUON_RATE, _ADAM_RATE, _SCALE_RATE), strict=True):
            group["lr"] = peak * rate
        self._muon.step()
        self._adam.step()

    def state(self) -> dict[str, Any]:
        fixed = {"designs": [coder.design.model_dump() for coder in self.coders], "variances": self.teacher.variances}
        return fixed | {name: part.state_dict() for name, part in self._parts().items()}

    @classmethod
    def restored(cls, teacher: Teacher, errors: Sequence[float], state: dict[str, Any]) -> "Learner":
        teacher.variances = state["variances"]
        learner = cls(teacher, [Autoencoder(Design.parse(design)) for design in state["designs"]], errors)
        for name, part in learner._parts().items():
            part.load_state_dict(state[name])
        return learner

    def _parts(self) -> dict[str, Any]:
        return {"modules": self._modules, "muon": self._muon, "adam": self._adam}
