"""A table of text before anyone draws it, and the formats of its cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Grid:
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1  # the rest are figures, set flush right

    def markdown(self) -> str:
        rule = ["---" if index < self.text_columns else "--:" for index in range(len(self.headers))]
        return "\n".join(f"| {' | '.join(row)} |" for row in (self.headers, rule, *self.rows))


def figure(value: float | None, spec: str = "") -> str:
    """Without a format `spec`, three significant digits, or the whole number if it has more. None is left blank."""
    if value is None:
        return ""
    if spec:
        return format(value, spec)
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"


def interval_text(ends: Sequence[float] | None, spec: str = "") -> str:
    return " to ".join(figure(end, spec) for end in ends or ())


def cut_label(cut: str, encoding: str | None, usual_encoding: str = "float32") -> str:
    return cut if encoding in (None, usual_encoding) else f"{cut} as {encoding}"


def labelled_lines(facts: Mapping[str, str]) -> list[str]:
    """For the terminal. A page sets the same facts as a list of definitions."""
    return [f"{label:8} {text}" for label, text in facts.items()]
