"""A hedged request: if the server is slow, the device starts to finish too, and the first answer is taken."""

import math
import time
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass, replace

from splitcore.errors import InputError
from splitcore.split_option import SplitOption
from splitplan.client.connection import Refused, Reply, Unavailable, timed_out
from splitplan.client.fallback import NO_FAILURES, OUTRUN, OVERDUE, REFUSED, Answer, Fallback
from splitplan.client.requests import Request, VideoRequest
from splitplan.client.selection import Selector, smooth
from splitplan.client.session import Session, shed_share, times
from splitplan.runtime import protocol
from splitplan.runtime.halves import Halves, Overtaken, Upload
from splitplan.runtime.video_halves import VideoHalves

_RESERVE = 3  # times the local tail's duration is kept back from the time-out
_SPARE = 0.05  # and this share of the time-out itself
_FINISHING_IN_TIME = 1.2  # times that duration is kept back from a deadline


@dataclass(frozen=True)
class HedgedRequest:
    session: Session
    fallback: Fallback
    selector: Selector | None  # it learns from every request
    option: SplitOption
    halves: Halves
    upload: Upload
    timeout_s: float
    expires_s: float  # the end of the time-out
    began_s: float
    due_s: float  # the user's deadline
    drops: bool  # what is refused or overdue, rather than finishing it

    def run(self) -> Answer:
        option, halves, hedge_after_s = self.option, self.halves, self._hedge_after_s()
        local_s = option.finish_ms / 1e3 if halves.can_finish else 0
        pause_s = self.timeout_s + _RESERVE * local_s
        given = self.session, option, self.upload, pause_s, self.due_s
        request = VideoRequest(*given, halves) if isinstance(halves, VideoHalves) else Request(*given)
        asked = request.reply
        while not asked.done() and (left_s := self.began_s + hedge_after_s - time.perf_counter()) > 0:
            wait([asked], left_s)
        if not asked.done() and halves.can_finish and not halves.keeps_state and not self._is_dropped():
            with suppress(Overtaken):
                answer = self.fallback.finish(halves, self.upload, self.began_s, _when_answered(asked))
                return replace(answer, fallback=self._give_up(request))
        try:
            reason = self._give_up(request) if not asked.done() else None
            if reason is None:
                return self._served(request)
        except Unavailable as failure:
            reason = self._failed(failure)
        if self.drops and reason in NO_FAILURES:
            return Answer(None, transfer_ms=1e3 * (time.perf_counter() - self.began_s), fallback=reason, dropped=True)
        return replace(self.fallback.finish(halves, self.upload, self.began_s), fallback=reason)

    def _is_dropped(self) -> bool:
        return self.drops and time.perf_counter() >= self.due_s

    def _hedge_after_s(self) -> float:
        """Time is kept back for finishing here, but only if that would still be in time."""
        finish_s, left_s = self.option.finish_ms / 1e3, self.expires_s - self.began_s
        if finish_s < left_s:
            left_s = max(left_s - _RESERVE * finish_s - _SPARE * self.timeout_s, (left_s - finish_s) / 2)
        elif not self.halves.can_finish or self.halves.keeps_state:  # these cannot listen on
            left_s = max(left_s, self.timeout_s / 2)
        expected_s = self.selector.hedge_after_ms(self.option) / 1e3 if self.selector else math.inf
        if math.isfinite(until_due_s := self.due_s - self.began_s):  # then the device steps in only to keep it
            last_s = until_due_s - _FINISHING_IN_TIME * finish_s
            expected_s = last_s if last_s >= expected_s else until_due_s
        return max(min(left_s, expected_s), 0)

    def _served(self, request: Request | VideoRequest) -> Answer:
        upload, reply = request.upload, request.reply.result()
        self.fallback.silent_since_s, self.fallback.lost_at_s = None, math.inf
        taken = times(self.session.answer(reply))
        try:
            output = self.halves.read(upload, reply.body)
        except InputError as error:
            raise Unavailable(f"its answer is damaged: {error}") from None
        now_s = time.perf_counter()
        if self.selector:
            # What the others in its batch took is a wait, which any other cut would have had as well.
            alone = reply.headers.get(protocol.BATCH_HEADER, "1") == "1"
            own_ms = taken.server_ms if alone else min(taken.server_ms, self.option.edge_ms)
            self.selector.sent(now_s, len(upload.body), taken.transfer_ms, taken.queue_ms + taken.server_ms - own_ms)
            self.selector.backoff.note_shedding(now_s, shed_share(reply))
            smooth(self.option, edge_ms=own_ms)
            if not upload.is_key:
                smooth(self.option, upload_bytes=upload.sent_bytes)
        transfer_ms = 1e3 * (now_s - self.began_s) - taken.server_ms
        return Answer(output, 0.0, transfer_ms, taken.server_ms, request.sent_bytes, queue_ms=taken.queue_ms)

    def _failed(self, failure: BaseException) -> str:
        """Returns why. A refusal is no outage for a client that has a deadline, or can choose to ask for less."""
        if not isinstance(failure, Refused) or not (self.selector or math.isfinite(self.due_s)):
            return self.fallback.note_request(failure, self.began_s)
        if self.selector:
            self.selector.backoff.refused(time.perf_counter())
        return REFUSED

    def _give_up(self, request: Request | VideoRequest) -> str:
        """Returns why. While choosing, or past a deadline, a slow answer is a measurement rather than a failure."""
        now_s, sent_bytes, asked = time.perf_counter(), request.link.sent_bytes, request.reply
        try:
            if asked.done():
                self.session.accepted(asked.result())
            else:
                request.abandon(self.timeout_s)
        except Unavailable as failure:
            return self._failed(failure)
        if now_s >= self.expires_s or not (self.selector or now_s >= self.due_s):
            return self._failed(timed_out(now_s - self.began_s))
        if now_s >= self.due_s:
            self.fallback.silent_since_s = since_s = self.fallback.silent_since_s or self.began_s
            if now_s - since_s >= self.timeout_s:
                return self._failed(timed_out(now_s - since_s))
        if self.selector:
            self.selector.sent(now_s, max(sent_bytes, 1), 1e3 * (now_s - self.began_s), None)
            if sent_bytes == len(self.upload.body):  # so it may not have been the link
                self.selector.backoff.congested(now_s)
        return OVERDUE if now_s >= self.due_s else OUTRUN


def _when_answered(asked: Future[Reply]) -> Future[None]:
    """Done once a request has succeeded. A failure must not interrupt the device."""
    answered: Future[None] = Future()

    def note(_: object) -> None:
        if not asked.exception() and asked.result().status == 200:
            answered.set_result(None)

    asked.add_done_callback(note)
    return answered
