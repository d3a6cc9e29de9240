from dataclasses import asdict
from typing import Annotated

from splitplan import terminal
from splitplan.commands import options
from splitplan.commands.options import ModelFlags, Topic

_POOR_FIT = 0.2


def calibrate(
    model: options.Model,
    *,
    max_threads: Annotated[
        int | None, Topic.MEASUREMENT.option("N", "Time 1 to N threads. Default: all cores.")
    ] = None,
    flags: Annotated[ModelFlags, {"transform_input", "normalization"}],
    json: options.Json = False,
) -> None:
    """Measure this machine's speed-up over threads. It prints a scenario's `edge:` block."""
    from profiler.measurement import calibration
    from profiler.measurement.timing import available_cores

    threads = available_cores() if max_threads is None else max_threads
    with terminal.stdout_kept_clean():
        subject = flags.load(model)
        with terminal.progress() as progress:
            fit = calibration.calibrate(subject.model, subject.example, threads, progress)
    if fit.rms_error > _POOR_FIT:
        terminal.note("warning: the fit is poor. Is the machine busy, or are there more threads than cores?")
    if json:
        terminal.show_json(asdict(fit))
        return
    lines = [f"# {subject.name}; one unit is one thread"]
    for count, (measured_ms, fitted_ms) in enumerate(zip(fit.measured_ms, fit.fitted_ms, strict=True), 1):
        lines.append(f"# on {count}: {measured_ms:.2f} ms measured, {fitted_ms:.2f} ms fitted")
    lines.append(f"# error of the fit: {fit.rms_error:.1%} rms, {fit.max_error:.1%} at most")
    if threads == 2:
        lines.append("# any power law fits two points, so that error is only the scatter between repeats")
    lines += ["edge:", f"  unit_gflops: {fit.unit_gflops:.4g}", f"  speedup_exponent: {fit.speedup_exponent:.3g}"]
    terminal.show("\n".join([*lines, f"  units_per_user: [1, {threads}]"]))
