"""One request to the server. If that is slow, the device starts to finish too, and the first answer is taken."""

import math
import time
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace

from splitcore.errors import InputError
from splitplan.runtime.device_side.answers import OUTRUN, Answer
from splitplan.runtime.device_side.choosing import Chooser, Way
from splitplan.runtime.device_side.falling_back import Fallback
from splitplan.runtime.halves import Halves, Overtaken, Upload
from splitplan.runtime.wire.link import Reply, Unavailable, silence
from splitplan.runtime.wire.session import Session, times

_RESERVE = 3  # times the local tail's duration is kept back from the time-out
_SPARE = 0.05  # and this share of the time-out itself


@dataclass(frozen=True)
class Race:
    session: Session
    fallback: Fallback
    chooser: Chooser | None  # it learns from every race
    way: Way
    halves: Halves
    upload: Upload
    timeout_s: float
    deadline_s: float
    began_s: float = field(default_factory=time.perf_counter)

    def run(self) -> Answer:
        way, halves, patience_s = self.way, self.halves, self._patience_s()
        local_s = way.finish_ms / 1e3 if halves.can_finish else 0
        asked = self.session.ask(way.cut, str(way.encoding), self.upload, self.timeout_s + _RESERVE * local_s)
        if not wait([asked], patience_s).done and halves.can_finish and not halves.keeps_state:
            with suppress(Overtaken):
                answer = self.fallback.finish(halves, self.upload, self.began_s, _when_answered(asked))
                return replace(answer, fallback=self._give_up(asked))
        if asked.done():
            try:
                return self._served(asked.result())
            except Unavailable as failure:
                self.fallback.note(failure)
        else:
            self._give_up(asked)
        return self.fallback.finish(halves, self.upload, self.began_s)

    def _patience_s(self) -> float:
        """Time is kept back for finishing here, but only if that would still be in time."""
        finish_s, left_s = self.way.finish_ms / 1e3, self.deadline_s - self.began_s
        if finish_s < left_s:
            left_s = max(left_s - _RESERVE * finish_s - _SPARE * self.timeout_s, (left_s - finish_s) / 2)
        elif not self.halves.can_finish or self.halves.keeps_state:  # these cannot listen on
            left_s = max(left_s, self.timeout_s / 2)
        return max(min(left_s, self.chooser.patience_ms(self.way) / 1e3 if self.chooser else math.inf), 0)

    def _served(self, reply: Reply) -> Answer:
        upload, taken = self.upload, times(self.session.answer(reply))
        try:
            output = self.halves.read(upload, reply.body)
        except InputError as error:
            raise Unavailable(f"its answer is damaged: {error}") from None
        now_s = time.perf_counter()
        if self.chooser:
            self.chooser.sent(now_s, len(upload.body), taken.transfer_ms, taken.queue_ms)
            self.way.follow(server_ms=taken.server_ms, upload_bytes=upload.sent_bytes)
        transfer_ms = 1e3 * (now_s - self.began_s) - taken.server_ms
        return Answer(output, 0.0, transfer_ms, taken.server_ms, upload.sent_bytes, None, queue_ms=taken.queue_ms)

    def _give_up(self, asked: Future[Reply]) -> str:
        """Returns why. While choosing, a slow answer is a measurement rather than a failure."""
        now_s, sent_bytes = time.perf_counter(), self.session.link.sent_bytes
        failure = asked.exception() if asked.done() else None
        self.session.link.hang_up()
        if self.chooser and not failure and now_s < self.deadline_s:
            self.chooser.sent(now_s, max(sent_bytes, 1), 1e3 * (now_s - self.began_s), None)
            return OUTRUN
        return self.fallback.note(failure or silence(now_s - self.began_s))


def _when_answered(asked: Future[Reply]) -> Future[None]:
    """Done once a request has succeeded. A failure must not interrupt the device."""
    answered: Future[None] = Future()

    def note(_: object) -> None:
        if not asked.exception() and asked.result().status == 200:
            answered.set_result(None)

    asked.add_done_callback(note)
    return answered
