"""A request that is under way: a plain one, or a video frame's, which has its stream to keep whole."""

import threading
import time
from dataclasses import replace

from splitcore.scheduler import OVER_FAIR_SHARE, TOO_LATE
from splitcore.split_option import OVERDUE_GRACE_S, SplitOption
from splitplan.client.connection import Rejected, Reply
from splitplan.client.session import Session
from splitplan.runtime import protocol
from splitplan.runtime.halves import Upload
from splitplan.runtime.video_halves import VideoHalves


class Request:
    """Attributes: `upload` is what it sent last, and `sent_bytes` counts all that it sent."""

    def __init__(self, session: Session, option: SplitOption, upload: Upload, pause_s: float, due_s: float) -> None:
        self.upload, self.sent_bytes, self.link = upload, upload.sent_bytes, session.link
        self.reply = session.ask(option.cut, str(option.encoding), upload, pause_s, due_s)

    def abandon(self, timeout_s: float) -> None:
        self.link.reconnect(timeout_s)


class VideoRequest:
    """As `Request`. A frame that the server cannot decode is sent again, at last as a key frame."""

    def __init__(
        self, session: Session, option: SplitOption, upload: Upload, pause_s: float, due_s: float, halves: VideoHalves
    ) -> None:
        self.upload, self.sent_bytes, self.link = upload, 0, session.link
        self._option, self._halves, self._pause_s, self._due_s = option, halves, pause_s, due_s
        self.reply = session.link.in_background(lambda: self._talk(session))

    def abandon(self, timeout_s: float) -> None:
        """It goes on for a while. Were it cut off, a key frame would follow, which would be later still."""
        self._halves.overdue.add(self)
        (timer := threading.Timer(min(OVERDUE_GRACE_S, timeout_s), lambda: self.link.hang_up())).daemon = True
        timer.start()
        self.reply.add_done_callback(lambda _: timer.cancel())
        self.reply.add_done_callback(lambda _: self._halves.overdue.discard(self))

    def _talk(self, session: Session) -> Reply:
        began_s = time.perf_counter()
        with session.another() as own:  # since it may outlast its caller
            self.link, reply = own.link, self._delivered(own)
            for as_key in (False, True):  # another frame may have begun the new stream already
                if reply.status != protocol.NEEDS_KEY_FRAME or self in self._halves.overdue:
                    break
                self.upload = self._halves.coded(self.upload, as_key)
                reply = self._delivered(own)
        if reply.status == protocol.NEEDS_KEY_FRAME:
            raise Rejected("the server could not decode the frame")
        return reply._replace(took_ms=1e3 * (time.perf_counter() - began_s))

    def _delivered(self, session: Session) -> Reply:
        """A frame that has overtaken an earlier one, by more than the server waits, is offered until that is there."""
        halves, was_decoded, ends_s = self._halves, False, time.perf_counter() + self._pause_s
        try:
            while True:
                may_be_early = halves.may_be_early(coded := self.upload.state.coded) and time.perf_counter() < ends_s
                upload = replace(self.upload, body=coded._replace(may_be_early=may_be_early).to_bytes())
                session.ended, self.sent_bytes = halves.replaced(), self.sent_bytes + upload.sent_bytes
                reply = session.ask(self._option.cut, str(halves.encoding), upload, self._pause_s, self._due_s).result()
                if reply.status != protocol.NEEDS_KEY_FRAME or not may_be_early:
                    # The scheduler refuses only what has been decoded.
                    is_shed = reply.headers.get(protocol.SHED_HEADER) in (TOO_LATE, OVER_FAIR_SHARE)
                    was_decoded = reply.status == 200 or is_shed
                    return reply
        finally:
            halves.settle(self.upload, was_decoded)
