"""Bytes at equal accuracy. Each family is read between its measured sizes, so no gap between two flatters another."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import isotonic_regression

from benchmarks.codes.trials import Trial
from splitplan.reports.figures import PALETTE, legend, log_scale, panels, save, styled

Family = tuple[str, str]  # its cut and its name

LEARNED, PICTURES = "learned", ("avif", "webp", "jpeg")

_RESAMPLES, _INTERVAL = 1000, (0.05, 0.95)
_COLOURS = dict(zip((LEARNED, *PICTURES, "int"), PALETTE, strict=False))


def bytes_at(loss: float, sent_bytes: np.ndarray, losses: np.ndarray) -> float:
    """From sizes in rising order. 0 if even the smallest loses less, and infinity if even the largest loses more.

    Fewer bytes never lose less but by luck, so the losses are first made to fall.
    """
    falling = isotonic_regression(losses, increasing=False).x
    if loss >= falling[0] or loss < falling[-1]:
        return float(sent_bytes[0]) if loss == falling[0] else 0.0 if loss > falling[0] else np.inf
    after = int(np.argmax(falling <= loss))
    share = (falling[after - 1] - loss) / (falling[after - 1] - falling[after])
    return float(sent_bytes[after - 1] ** (1 - share) * sent_bytes[after] ** share)


class Curves:
    """One model's, by one measure. Arrays have the test images as they are first, and then resamples of them."""

    def __init__(self, trials: Sequence[Trial], measure: str) -> None:
        unsplit, *others = trials
        count = len(unsplit.sent_bytes)
        resamples = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
        self.measure, self._weights = measure, np.vstack([np.ones(count), resamples])
        self.unsplit = self._scores(unsplit)
        self.families: dict[Family, list[Trial]] = {}
        for trial in sorted(others, key=lambda trial: trial.sent_bytes.mean()):
            self.families.setdefault((trial.cut, trial.family), []).append(trial)
        order = [(trial.cut, trial.family) for trial in others]
        self.families = {family: self.families[family] for family in order}

    def _scores(self, trial: Trial) -> np.ndarray:
        kept, total = (self._weights @ trial.tallies[self.measure]).T
        return kept / total

    def points(self, family: Family) -> tuple[np.ndarray, np.ndarray]:
        """The bytes and the losses, each as [resamples, sizes]."""
        trials = self.families[family]
        sent_bytes = self._weights @ np.transpose([trial.sent_bytes for trial in trials]) / self._weights.shape[1]
        return sent_bytes, np.transpose([self.unsplit - self._scores(trial) for trial in trials])

    def needed_bytes(self, family: Family, loss: float) -> np.ndarray:
        return np.array([bytes_at(loss, *each) for each in zip(*self.points(family), strict=True)])

    def learned_over_codecs(self, loss: float) -> np.ndarray:
        """At the input. NaN where neither has a size on each side of that loss."""
        best = np.min([self.needed_bytes(each, loss) for each in self.families if each[1] in PICTURES], 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.needed_bytes(("input", LEARNED), loss) / best

    def cell(self, family: Family, loss: float) -> str:
        found, sizes = self.needed_bytes(family, loss)[0], self.points(family)[0][0]
        return (
            f"under {sizes[0]:,.0f}" if not found else f"over {sizes[-1]:,.0f}" if np.isinf(found) else f"{found:,.0f}"
        )


def with_interval(ratios: np.ndarray) -> str:
    """A resample that has no ratio counts against both ends. A ? is past the measured sizes."""
    ends = (
        np.quantile(np.where(np.isnan(ratios[1:]), worst, ratios[1:]), share, method="nearest")
        for worst, share in zip((0, np.inf), _INTERVAL, strict=True)
    )
    found, low, high = (f"{each:.2f}" if 0 < each < np.inf else "?" for each in (ratios[0], *ends))
    is_of_means = np.all(ratios == ratios[0])
    return found if is_of_means else f"{found} ({low}\N{EN DASH}{high})"


def draw(models: Mapping[str, Curves], most_loss: Mapping[str, float], path: Path) -> None:
    """A panel for each model. `most_loss` is how far down each measure is shown."""
    with styled():
        figure, all_axes = panels(len(models), size=(4.6, 3.8))
        entries = {}
        for axes, (name, curves) in zip(all_axes, models.items(), strict=True):
            cuts, unsplit = list(dict.fromkeys(cut for cut, _ in curves.families)), curves.unsplit[0]
            for cut, family in curves.families:
                sent_bytes, losses = (each[0] for each in curves.points((cut, family)))
                where, style = [("the input", "o-"), ("first inner cut", "^--"), ("second", "s:")][cuts.index(cut)]
                (entries[f"{family}, {where}"],) = axes.plot(
                    sent_bytes / 1e3, 100 * (unsplit - losses), style, color=_COLOURS[family], markersize=4
                )
            entries["unsplit"] = axes.axhline(100 * unsplit, color="black", linewidth=0.8)
            axes.set_ylim(100 * (unsplit - most_loss[curves.measure]), 100 * unsplit + 1.5)
            axes.set_xscale("log")  # so that the limits are found on that scale
            log_scale(axes, "x")
            axes.set(title=name, xlabel="Sent (kB)", ylabel=f"{curves.measure} (%)")
        legend(figure, entries)
        save(figure, path)
