"""The loop of `run`: each answer as it comes, for the log, for --jsonl and for --save. No torch."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TextIO

from profiler.inputs import arrays
from profiler.inputs.images import SYNTHETIC, Images
from profiler.inputs.video import Video, VideoFrame
from splitcore.errors import InputError
from splitplan import terminal
from splitplan.client.client import BACKLOG, Client
from splitplan.client.fallback import Answer
from splitplan.commands.options import InputFlags
from splitplan.commands.run_inputs import paced
from splitplan.reports import annotated_video
from splitplan.reports.run_text import RunLog, outputs_of
from splitplan.runtime.bundle import Bundle
from splitplan.runtime.detections import Detections, detections_in
from splitplan.runtime.halves import Call

if TYPE_CHECKING:
    from profiler.loading.subject import Subject


class Answers(NamedTuple):
    each: Iterable[tuple[VideoFrame | None, Answer]]
    total: int  # 0 if it is not known
    images: Images | None = None
    video: Video | None = None


@contextmanager
def answers_for(
    client: Client,
    prepared: tuple[Images | None, int, Iterable[Call]] | None,
    flags: InputFlags,
    frame_rate_hz: float | None,
    backlog: int | None,
) -> Iterator[Answers]:
    """For what `inputs_to_run` has prepared, or else for the video. That is opened only now, or it would be stale."""
    if prepared is None:
        with Video(str(flags.data), frame_rate_hz) as video:
            total = min(filter(None, (video.frames, flags.count)), default=0)
            yield Answers(client.watch(video, backlog, flags.count), total, video=video)
        return
    images, total, calls = prepared
    answered: Iterable[Answer] = (client.infer(*args, **kwargs) for args, kwargs in calls)
    if frame_rate_hz is not None or backlog is not None:
        answered = client.stream(paced(calls, frame_rate_hz), BACKLOG if backlog is None else backlog)
    yield Answers(((None, answer) for answer in answered), total, images)


class Outputs:
    """`lines` is where --jsonl prints."""

    def __init__(self, save: Path | None, lines: TextIO | None, is_video: bool, drops: bool) -> None:
        draws = save is not None and save.suffix.lower() in annotated_video.SUFFIXES
        self._drawn, self._arrays, self._lines = save if draws else None, None if draws else save, lines
        if draws and not is_video:
            raise InputError(f"--save {save} draws the answers on a video, and --data names none")
        if self._arrays and self._arrays.suffix.lower() not in arrays.SUFFIXES:
            raise InputError(
                f"{save}: expected a file that ends in {' or '.join(arrays.SUFFIXES)}, or for a video in .mp4"
            )
        if self._arrays and drops:
            raise InputError("--save needs an output for every input, so none can be dropped")

    def write(self, answers: Answers, client: Client, subject: "Subject | Bundle", log: RunLog) -> BaseException | None:
        """A video's answers cannot always be had again, so they are kept if it ends early. Returns what ended it."""
        video, kept, ending = answers.video, [], None
        stage = "Frames" if video else "Images" if answers.images else "Inputs"
        with ExitStack() as stack:
            draw = None
            if self._drawn and video:
                draw = stack.enter_context(annotated_video.annotated_video(self._drawn, video.frame_rate_hz))
            (progress := stack.enter_context(terminal.progress()))(stage, 0, answers.total)
            try:
                for frame, answer in answers.each:
                    log.add(answer, frame)
                    if self._arrays:
                        kept.append(outputs_of(subject, answer))
                    if self._lines or draw:
                        line = log.line(frame, _detections(client, answer, frame, answers.images, log.count - 1))
                    if self._lines:
                        terminal.show_line(line, self._lines)
                    if draw and frame:
                        draw(frame, line)
                    progress(stage, log.count, answers.total and max(answers.total, log.count))
            except (InputError, KeyboardInterrupt) as error:
                if not video or log.count < 2:  # a fault of the first answer is the model's, and nothing is replaced
                    raise
                ending = error
        if self._arrays:
            arrays.write_arrays(self._arrays, arrays.gathered(kept))
        return ending


def _detections(
    client: Client, answer: Answer, frame: VideoFrame | None, images: Images | None, index: int
) -> Detections | None:
    """Arrays and noise have no other pixels than the input's."""
    if (found := detections_in(answer.output)) and frame:
        return client.detections(answer, frame.picture.size)
    if found and images and images.source != SYNTHETIC:
        return client.detections(answer, images.picture(index).size)
    return found
