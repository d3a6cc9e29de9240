"""H.264 and skipping through a real server."""

import http.client
import random
import struct
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.request import urlopen

import av
import numpy as np
import pytest
import torch

import profiler
from profiler.encodings import h264
from splitplan.runtime import Client
from tests.clips import picture, square_at, write_clip
from tests.helpers import ROOT
from tests.servers import serving, wait_until

MODEL = f"{ROOT / 'tests' / 'clips.py'}:Finder"
FLAGS = "--input-shape", "3,64,96", "--normalization", "unit"


@pytest.fixture(scope="module")
def subject():
    return profiler.load_model(MODEL, input_shapes=["3,64,96"], normalization="unit")


@pytest.fixture(scope="module")
def splitter(subject):
    return subject.splitter()


@pytest.fixture(scope="module")
def server():
    with serving(MODEL, *FLAGS) as process:
        yield process.address


def floats(pixels):
    return torch.from_numpy(pixels).permute(2, 0, 1)[None] / 255


@contextmanager
def proxy(route):
    """`route(frame)` gives a server's address, or an HTTP status with headers. All else goes to `route(None)`."""
    frames = []

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def do_POST(self):
            body, frame = self.rfile.read(int(self.headers.get("Content-Length", 0))), None
            if "/tail" in self.path:
                frames.append(frame := (*struct.unpack_from("<QI", body), body[13:-4]))
            target, content = route(frame), b""
            if isinstance(target, str):
                try:
                    (link := http.client.HTTPConnection(target)).request(self.command, self.path, body, self.headers)
                    reply = link.getresponse()
                    target, content = (reply.status, dict(reply.headers)), reply.read()
                    link.close()
                except OSError:
                    target = 502, {}
            self.send_response(target[0])
            for name, value in (target[1] | {"Content-Length": len(content)}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as listening:
        listening.handle_error = lambda *_: None  # a client may hang up
        threading.Thread(target=listening.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{listening.server_port}", frames
        listening.shutdown()


def decoded_in_order(frames):
    """Every picture that was coded, by a plain decoder for each stream."""
    decoders = {}
    for stream, _, data in sorted(set(frames)):
        (frame,) = decoders.setdefault(stream, av.CodecContext.create("h264", "r")).decode(av.Packet(data))
        yield frame.to_ndarray(format="rgb24")


def assert_right(subject, answers, frames):
    right = [subject.model(floats(each))["rows"] for each in decoded_in_order(frames)]
    for number, answer in enumerate(answers):
        if answer.dropped:
            continue
        allowed = [subject.model(floats(picture(number)))["rows"]] if answer.fallback else right
        assert any(torch.allclose(answer.output["rows"], each, atol=1e-6) for each in allowed), number
        assert answer.output["boxes"][0].tolist() == pytest.approx(square_at(number), abs=1)


def test_the_encoder_is_not_timed_on_the_examples_noise(splitter, server, monkeypatch):
    coded, encode = [], h264.Encoder.encode
    monkeypatch.setattr(h264.Encoder, "encode", lambda self, pixels: coded.append(pixels) or encode(self, pixels))
    Client(splitter, "input", server, encoding="h264-25").close()
    assert np.abs(np.diff(np.array(coded, float))).mean() < 40  # neighbours in uniform noise differ by 85


def test_frames_are_small_and_the_decoder_is_freed(subject, splitter, server):
    def decoders():
        return float(urlopen(f"http://{server}/metrics").read().split(b"\nsplitplan_sequences ")[1].split()[0])

    with proxy(lambda _: server) as (address, frames), Client(splitter, "input", address, encoding="h264-25") as client:
        answers = [client.infer(floats(picture(number))) for number in range(10)]
        assert decoders() == 1
    assert [(number, len(data) + 17) for _, number, data in frames] == list(enumerate(x.sent_bytes for x in answers))
    assert answers[0].sent_bytes > 3 * answers[-1].sent_bytes
    assert_right(subject, answers, frames)
    assert decoders() == 0


@pytest.mark.slow
@pytest.mark.parametrize("backlog", [1, 4])
def test_no_answer_comes_from_a_damaged_picture(subject, splitter, server, monkeypatch, backlog):
    """Frames are lost, refused and delayed, a balancer moves the stream, and then one server is killed."""
    monkeypatch.setattr("splitplan.client.fallback._RETRY_S", 0.01)
    rng, faults = random.Random(0), [(502, {}), *((503, {"Splitplan-Shed": why}) for why in ("queue", "deadline"))]

    def route(frame):
        if frame is None:
            return server
        time.sleep(0.03 * (rng.random() < 0.2))
        if len(frames) == 110:
            other.kill()
        return rng.choice(faults) if rng.random() < 0.1 else other.address if len(frames) % 60 > 40 else server

    with (
        serving(MODEL, *FLAGS) as other,
        proxy(route) as (address, frames),
        Client(splitter, "input", address, encoding="h264-25", deadline_ms=20_000, when_refused="drop") as client,
    ):
        answers = list(client.stream((floats(picture(number)) for number in range(160)), backlog))
    assert sum(answer.fallback is None for answer in answers) > 60
    assert sum(answer.dropped for answer in answers) > 3
    assert not other.is_alive()
    assert_right(subject, answers, frames)


def test_a_frame_that_is_overtaken_needs_no_key_frame(subject, splitter, server):
    def route(frame):
        time.sleep(0.4 * (frame is not None and frame[1] == 0))
        return server

    with proxy(route) as (address, frames), Client(splitter, "input", address, encoding="h264-25") as client:
        answers = list(client.stream(floats(picture(number)) for number in range(6)))
    assert len({stream for stream, _, _ in frames}) == 1
    assert not any(answer.fallback for answer in answers)
    assert_right(subject, answers, frames)


def test_a_key_frame_that_is_overdue_still_arrives(splitter, server):
    def route(frame):
        if frame and frame[1] == 0:
            released.wait(20)
        return server

    released, keys = threading.Event(), {"encoding": "h264-25", "deadline_ms": 700, "when_refused": "drop"}
    with proxy(route) as (address, frames), Client(splitter, "input", address, **keys) as client:
        assert [client.infer(floats(picture(number))).dropped for number in range(2)] == [True, True]
        released.set()
        wait_until(lambda: not client.infer(floats(picture(2))).dropped)
    assert [number for _, number, _ in frames][:2] == [0, 1]


def test_the_server_refuses_a_larger_picture(splitter, server):
    coded = h264.Encoder((1, 3, 480, 640), 40, 10).encode(np.zeros((1, 3, 480, 640), np.uint8))
    with Client(splitter, "input", server) as client:
        headers = {"Splitplan-Fingerprint": client._backend.fingerprint}
    link = http.client.HTTPConnection(server)
    link.request("POST", "/v1/tail?cut=input&encoding=h264-40", coded.to_bytes(), headers)
    assert ((reply := link.getresponse()).status, b"640x480 pixels, not 96x64" in reply.read()) == (400, True)
    link.close()


@pytest.mark.slow
def test_a_server_with_no_room_for_decoders_answers_from_key_frames(subject, splitter):
    with (
        serving(MODEL, *FLAGS, "--cache-mb", 0.5) as small,
        proxy(lambda _: small.address) as (address, frames),
        Client(splitter, "input", address, encoding="h264-25") as client,
    ):
        answers = [client.infer(floats(picture(number))) for number in range(4)]
    assert [answer.fallback for answer in answers] == 4 * [None]
    assert len({stream for stream, _, _ in frames}) == 4
    assert_right(subject, answers, frames)


@pytest.mark.parametrize("backlog", [1, 4])
def test_an_unchanged_frame_gets_the_last_answer_again(splitter, server, tmp_path, backlog):
    shown = [0, 0, 0, 9, 9, 0]
    video = profiler.Video(write_clip(tmp_path / "clip.mp4", [picture(number, 192, 128) for number in shown]))
    with Client(splitter, "input", server, encoding="h264-25", skip_unchanged=0.001) as client:
        found = [(x, client.detections(x, frame.picture.size)) for frame, x in client.watch(video, backlog)]
    assert [answer.reused for answer, _ in found] == [False, True, True, False, True, False]
    assert [answer.sent_bytes == 0 for answer, _ in found] == [answer.reused for answer, _ in found]
    for number, (_, detections) in zip(shown, found, strict=True):
        assert detections.boxes.tolist() == [pytest.approx(square_at(number, 192, 128), abs=2)]


def test_the_frame_after_a_dropped_one_is_not_skipped(splitter, server):
    def route(frame):
        return (503, {"Splitplan-Shed": "queue"}) if frame and len(frames) == 2 else server

    keys = {"encoding": "h264-25", "deadline_ms": 20_000, "when_refused": "drop", "skip_unchanged": 0}
    with proxy(route) as (address, frames), Client(splitter, "input", address, **keys) as client:
        answers = [client.infer(floats(picture(number))) for number in (0, 9, 9, 9)]
    assert [(x.dropped, x.reused) for x in answers] == [(False, False), (True, False), (False, False), (False, True)]
    assert [number for _, number, _ in frames] == [0, 1, 0]


def test_video_is_refused_inside_the_model_and_under_a_privacy_limit(splitter):
    with pytest.raises(profiler.InputError, match="codes one image"):
        Client(splitter, "grey", "127.0.0.1:1", encoding="h264-25")
    for limit in ({"keep_input_private": True}, {"max_leakage": 1}):
        with pytest.raises(profiler.InputError, match="bars the cut 'input' as h264-25"):
            Client(splitter, "input", "127.0.0.1:1", encoding="h264-25", **limit)


def test_a_played_file_waits_for_answers_that_fall_behind(splitter, server, tmp_path, monkeypatch):
    monkeypatch.setattr("splitplan.client.watching._MOST_LAG_S", 0)
    video, waits_ms = profiler.Video(write_clip(tmp_path / "clip.mp4", [picture(number) for number in range(8)])), []
    with Client(splitter, "input", server, encoding="h264-25", frame_rate_hz=1000) as client:
        for _, answer in client.watch(video, backlog=1):
            waits_ms.append(answer.waited_ms)
            time.sleep(0.15)
    assert len(waits_ms) == 8
    assert waits_ms[-1] < 450  # or else it would have waited for all the others, 900 ms
