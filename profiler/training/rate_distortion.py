"""One step of training a bottleneck: fewer bits, against the error that rounding causes in the frozen model."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from profiler.bottlenecks.autoencoder import Autoencoder, Design, as_map, from_map, rounded
from profiler.encodings.tables import groups
from profiler.measuring.batching import Samples
from profiler.training.batches import fast_arithmetic
from profiler.training.teacher import Teacher

_MUON_RATE, _ADAM_RATE, _SCALE_RATE = 0.02, 0.001, 0.01
_ELASTICITY = 3.5  # a hundredth more bits usually takes this many hundredths off the error


class Prior(nn.Module):
    """A logistic stand-in for the coder's tables, with the same context, through which gradients pass."""

    def __init__(self, coder: Autoencoder) -> None:
        super().__init__()
        log_scale = (0.5 * (coder.spread**2 - 0.99).sqrt()).log() + coder.log_gain[0].detach()
        log_scale = torch.cat([torch.zeros_like(log_scale[:, :1]), log_scale], 1)
        self.log_scales = nn.Parameter(torch.stack([log_scale, torch.full_like(log_scale, -3.0)]))

    def bits(self, code: torch.Tensor, size: torch.Tensor) -> torch.Tensor:
        noisy = (code + torch.rand_like(code) - 0.5).abs()
        spans = groups(code.shape[1])
        busy = [torch.zeros_like(code[:, :1]), *(code[:, span].abs().mean(1, True) for span in spans[:-1])]
        context = torch.cat([each.expand_as(code[:, span]) for each, span in zip(busy, spans, strict=True)], 1)
        base, slope = self.log_scales[:, size].exp()
        scale = 0.03 + base + slope * context
        # The mass of the step around the value, in a form that stays exact far out in the tail.
        nats = nn.functional.softplus((noisy - 0.5) / scale) + nn.functional.softplus(-(noisy + 0.5) / scale)
        return (nats - (-torch.expm1(-1 / scale)).log()).flatten(1).sum(1) / 0.693147


class Learner:
    """Each sample of a batch trains one size. The weight of its error against its bits holds that near its target."""

    def __init__(self, teacher: Teacher, coders: Sequence[Autoencoder], errors: Sequence[float]) -> None:
        self.teacher, self.coders, self._errors = teacher, list(coders), torch.tensor(errors)
        self._priors = [Prior(coder) for coder in coders]
        self._modules = nn.ModuleList([*coders, *self._priors])
        self._modules.register_buffer("usual", torch.stack([torch.zeros(len(errors)), self._errors]))  # bits, error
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
                values, rows = (
                    as_map(tensor, coder.design.channel_dim),
                    sizes.repeat_interleave(len(tensor) // len(sizes)),
                )
                code = coder.encode(values, rows)
                bits = bits + prior.bits(code, rows).view(len(inputs), -1).sum(1)
                values = coder.decode(rounded(code), rows, *values.shape[2:])
                rebuilt.append(from_map(values, tensor.shape, coder.design.channel_dim))
            error = teacher.error(teacher.results(crossing, rebuilt), wanted)
        usual_bits, usual_error = self._modules.get_buffer("usual")
        for size in sizes.unique() if (bits + error).isfinite().all() else ():
            usual_bits[size].lerp_(bits.detach()[sizes == size].mean(), 0.1 if usual_bits[size] else 1.0)
            usual_error[size].lerp_(error.detach()[sizes == size].mean(), 0.03)
        weights = ((usual_error / self._errors) ** 2 / _ELASTICITY).clamp(0.02, 2) / self._errors
        self._descend((bits / usual_bits[sizes] + error * weights[sizes]).mean(), rate)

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
