"""`profile --leakage`: its flags, its pictures and its page."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from splitcore.errors import InputError
from splitplan import terminal
from splitplan.commands.options import DATA_FOLDER, Topic, refuse

if TYPE_CHECKING:
    from profiler.loading.subject import ImageInputs, Subject
    from splitcore.profile import Profile


@dataclass(frozen=True)
class LeakageFlags:
    leakage: Annotated[
        bool, Topic.MEASUREMENT.switch("--leakage", "Measure how well the picture can be rebuilt from what is sent.")
    ] = False
    leakage_minutes: Annotated[
        float | None, Topic.MEASUREMENT.option("N", "The time budget of --leakage for each split option. Default: 1.")
    ] = None
    leakage_page: Annotated[
        Path | None, Topic.OUTPUT.option("FILE.html", "With --leakage, also write some pictures as they were rebuilt.")
    ] = None

    def __post_init__(self) -> None:
        if not self.leakage:
            refuse("needs --leakage", leakage_minutes=self.leakage_minutes, leakage_page=self.leakage_page)

    def prepare(
        self,
        subject: "Subject",
        data: Path | None,
        cuts: Sequence[str] | None,
        bottlenecks: Sequence[Path] | None,
        threads: int | None,
    ) -> "Callable[[Profile, Path], None]":
        """Refuse now what cannot be measured. What it returns measures, given the profile and its file."""
        if not self.leakage:
            return lambda profile, out: None
        from profiler.leakage import LeakageMeter
        from profiler.measurement.timing import using_threads
        from splitcore.profile import UNTRAINED
        from splitplan.commands.model_inputs import load_bottlenecks
        from splitplan.reports.leakage_page import write_leakage_page

        inputs, unseen = _pictures(subject, data)
        splitter = subject.splitter(bottlenecks=load_bottlenecks(bottlenecks))
        minutes = 1 if self.leakage_minutes is None else self.leakage_minutes
        meter = LeakageMeter(splitter, inputs, unseen, cuts or None, minutes)
        if subject.weights == UNTRAINED:
            terminal.note("The weights are untrained, and the leakages will hold for those alone; pass --weights.")
        if not cuts:
            each = f"each of {len(splitter.cuts) - 1:,} cuts takes {minutes:g} min in each encoding"
            terminal.note(f"For its leakage, {each}. Choose some with --encoded-cut.")

        def measure(profile: "Profile", out: Path) -> None:
            with using_threads(threads), terminal.progress() as progress:
                found = meter.measure(profile, progress)
            if self.leakage_page:
                profile.save(out)  # worth having even if the page fails
                write_leakage_page(self.leakage_page, profile, found)

        return measure


def _pictures(subject: "Subject", data: Path | None) -> "tuple[ImageInputs, ImageInputs | None]":
    """Those to learn from, and those to score on if the folder keeps some apart."""
    from profiler.inputs.images import images_at, load_testing_images, load_training_images
    from profiler.loading.subject import ImageInputs

    if subject.image is None:
        advice = "If it is one, pass --normalization"
        raise InputError(f"--leakage rebuilds pictures, and the first input of {subject.name} is no picture. {advice}")
    images = images_at(folder := data or DATA_FOLDER)
    if testing := load_testing_images(folder):
        with suppress(InputError):  # there are no others
            return ImageInputs(subject, load_training_images(folder)), ImageInputs(subject, testing)
    return ImageInputs(subject, images), None
