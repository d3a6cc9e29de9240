"""A table of means and intervals for a paper. It needs no package."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from splitcore.files import atomic

HEADINGS = {
    "cost": "Cost",
    "mean_latency_ms": "Latency (ms)",
    "p95_latency_ms": "p95 (ms)",
    "late_share": "Late (%)",
    "mean_energy_j": "Energy (J)",
    "mean_device_energy_j": "Device (J)",
}
_PLUS_OR_MINUS = r"\pm"
_NAMED = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater", "|": "bar"}
_ESCAPES = {character: f"\\text{name}{{}}" for character, name in _NAMED.items()} | {x: f"\\{x}" for x in "&%$#_{}"}
# After a row's end, [ and * would be read as its arguments; and -- would become a dash.
_ESCAPES |= {"[": "{[}", "*": "{*}", "-": "{-}"} | dict.fromkeys(map(chr, range(32)), " ")


def as_text(value: object) -> str:
    return str(value).translate(str.maketrans(_ESCAPES))


def shown_figures(row: Mapping[str, Any]) -> dict[str, tuple[float | None, float | None]]:
    """Each heading's mean and half the width of its interval. Expected figures take the place of planned ones."""
    figures = {}
    for name, heading in HEADINGS.items():
        key, scale = f"expected_{name}" if f"expected_{name}" in row else name, 100 if name == "late_share" else 1
        mean, low, high = (row.get(key + end) for end in ("", "_low", "_high"))
        figures[heading] = mean and scale * mean, None if low is None or high is None else scale * (high - low) / 2
    return figures


def plus_or_minus(mean: float | None, margin: float | None, sign: str) -> str:
    """Three significant digits of the mean, or all before the point, and as many decimals of the margin."""
    if mean is None:
        return ""
    decimals = min(max(2 - int(f"{mean:.2e}".partition("e")[2]), 0), 9) if mean else 1
    return f"{mean:.{decimals}f}" + ("" if margin is None else f" {sign} {margin:.{decimals}f}")


def write_latex(path: Path, labels: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> None:
    """`labels` are the keys that name a row."""
    header = [as_text(each) for each in (*labels, *HEADINGS.values())]
    cells = [
        [as_text(row[label]) for label in labels]
        + [
            f"${plus_or_minus(*pair, _PLUS_OR_MINUS)}$" if pair[0] is not None else ""
            for pair in shown_figures(row).values()
        ]
        for row in rows
    ]
    first, *others = (" & ".join(row) + r" \\" for row in (header, *cells))
    columns = "l" * len(labels) + "r" * len(HEADINGS)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", first, r"\hline", *others, r"\hline", r"\end{tabular}"]
    atomic.write_text(path, "\n".join(lines) + "\n")
