import io
import shutil
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from functools import partial
from http.server import BaseHTTPRequestHandler, SimpleHTTPRequestHandler, ThreadingHTTPServer
from itertools import islice

import numpy as np
import pytest
from PIL import Image

from profiler.inputs.changes import ChangeGate
from profiler.inputs.sources import is_video, public_name
from profiler.inputs.video import Video
from splitcore.errors import InputError, InputWarning
from tests.clips import picture, write_clip

PICTURES = [picture(number) for number in range(30)]
ODD = [picture(number, 95, 63) for number in range(4)]
GREY = [np.repeat(each[..., :1], 3, -1) for each in PICTURES[:4]]


def full_range(stream):
    stream.codec_context.color_range = 2


def turned(degrees, mirrored=False):
    return {"prepare": lambda stream: stream.set_display_rotation(degrees, hflip=mirrored)}


KINDS = {
    "odd.mp4": (ODD, {"pix_fmt": "yuv444p"}, ODD),
    "odd.webm": (ODD, {"codec": "libvpx-vp9"}, ODD),
    "grey.mkv": (GREY, {"codec": "ffv1", "pix_fmt": "gray"}, GREY),
    "deep.mp4": (PICTURES[:4], {"pix_fmt": "yuv420p10le"}, PICTURES[:4]),
    "full.mkv": (PICTURES[:4], {"codec": "ffv1", "prepare": full_range}, PICTURES[:4]),
    "sound.mkv": (PICTURES[:4], {"sound_s": 2}, PICTURES[:4]),
    "sound.mp4": (PICTURES[:4], {"sound_s": 2}, PICTURES[:4]),
    "12:30.avi": (PICTURES[:4], {"codec": "mpeg4"}, PICTURES[:4]),
    "bare.h264": (PICTURES[:4], {}, PICTURES[:4]),
    "sent.ts": (PICTURES[:4], {}, PICTURES[:4]),
    **{f"turned{x}.mov": (PICTURES[:2], turned(90 * x), [np.rot90(y, x) for y in PICTURES[:2]]) for x in (1, 2, 3)},
    "mirrored.mov": (PICTURES[:2], turned(90, True), [np.rot90(each)[:, ::-1] for each in PICTURES[:2]]),
}


@pytest.mark.parametrize("name", KINDS)
def test_clips_as_people_have_them(tmp_path, name):
    pictures, keys, shown = KINDS[name]
    frames = list(Video(path := write_clip(tmp_path / name, pictures, **keys)))
    found = np.array([frame.picture for frame in frames], float)
    assert [(frame.number, frame.taken_s) for frame in frames] == [(number, None) for number in range(len(shown))]
    assert np.abs(found - shown).mean() < 3
    if shutil.which("ffmpeg"):
        raw = "-vsync", "passthrough", "-f", "rawvideo", "-pix_fmt", "rgb24", "-"
        theirs = subprocess.check_output(["ffmpeg", "-v", "error", "-i", f"file:{path}", *raw])
        assert np.abs(found.ravel() - np.frombuffer(theirs, np.uint8)).mean() < 1


def test_times_are_the_clips_own(tmp_path):
    times_ms = [500, 540, 900, 920, 2500, 2600]
    path = write_clip(tmp_path / "uneven.mkv", PICTURES[:6], times_ms=times_ms)
    assert [frame.time_s for frame in Video(path)] == pytest.approx([(each - 500) / 1e3 for each in times_ms])


def test_a_lower_frame_rate_passes_over_frames(tmp_path):
    video = Video(write_clip(tmp_path / "clip.mp4", PICTURES), 2.5)
    assert (video.frame_rate_hz, video.frames) == (2.5, 8)
    assert [frame.number for frame in video] == list(range(0, 30, 4))
    paused = write_clip(tmp_path / "paused.mkv", PICTURES[:6], times_ms=[0, 100, 5000, 5100, 5200, 6000])
    assert [frame.time_s for frame in Video(paused, 1)] == [0, 5, 6]


@pytest.mark.parametrize(
    ("name", "keys"), [("a.mp4", {"movflags": "faststart"}), ("a.mkv", {}), ("a.avi", {"codec": "mpeg4"})]
)
def test_a_file_that_is_cut_short_gives_its_frames_and_then_an_error(tmp_path, name, keys):
    noise = np.random.default_rng(0).integers(0, 256, (30, 64, 96, 3), np.uint8)
    path = write_clip(tmp_path / name, list(noise), **keys)
    whole = [np.array(frame.picture) for frame in Video(path)]
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    given = []
    with pytest.raises(InputError, match=f"{name}: it is damaged or cut short after") as raised:
        given.extend(Video(path))
    assert 10 < len(given) < 25
    assert f"after {len(given)} frames" in str(raised.value)
    assert all((np.array(frame.picture) == whole[round(10 * frame.time_s)]).all() for frame in given)


def test_what_is_no_video_is_refused(tmp_path):
    (tmp_path / "text.mp4").write_text("no video")
    for source, cause in [(tmp_path / "text.mp4", "It is no video"), (tmp_path / "absent.mp4", "No such file")]:
        with pytest.raises(InputError, match=cause):
            Video(source)
    assert not is_video(tmp_path)


@pytest.mark.parametrize(
    ("address", "shown"),
    [
        ("rtsp://me:secret@cam:554/live", "rtsp://cam:554"),
        ("rtsp://me:sec@ret@cam/live", "rtsp://cam"),
        ("http://cam/video?user=me&pwd=secret", "http://cam"),
        ("rtsp://cam/user=me&password=secret", "rtsp://cam"),
        ("rtsp://me:12/secret@cam/live", "rtsp://..."),
        ("http://cam/video?pwd=sec@ret", "http://..."),
    ],
)
def test_a_name_has_no_password(address, shown):
    assert public_name(address) == shown


@contextmanager
def http_source(handler):
    handler = type("Quiet", (handler,), {"log_message": lambda *_: None}) if isinstance(handler, type) else handler
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://me:secret@127.0.0.1:{server.server_port}"
        server.shutdown()


class Camera(BaseHTTPRequestHandler):
    """Motion JPEG at 100 frames a second. It hangs up after 60."""

    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "multipart/x-mixed-replace; boundary=frame")
        self.end_headers()
        with suppress(OSError):
            for number in range(60):
                Image.fromarray(picture(number)).save(file := io.BytesIO(), "jpeg")
                head = f"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: {file.tell()}\r\n\r\n"
                self.wfile.write(head.encode() + file.getvalue() + b"\r\n")
                time.sleep(0.01)


def test_a_live_source_gives_its_newest_frame_and_is_opened_again():
    numbers = []
    with http_source(Camera) as address, Video(address) as video, pytest.warns(InputWarning, match="dropped") as told:
        assert video.is_live
        for frame in islice(video, 100):
            numbers.append(frame.number)
            if frame.number > 70:
                break
            time.sleep(0.15)
    assert numbers == sorted(set(numbers))
    assert numbers[-1] > 70
    assert len(numbers) < 40
    assert "secret" not in f"{video!r} {told[0].message}"


def test_a_file_behind_an_address_loses_no_frame_and_an_error_no_password(tmp_path):
    write_clip(tmp_path / "clip.mp4", PICTURES, movflags="faststart")
    with http_source(partial(SimpleHTTPRequestHandler, directory=tmp_path)) as address:
        assert [frame.number for frame in Video(f"{address}/clip.mp4")] == list(range(30))
        with pytest.raises(InputError, match="404") as raised:
            Video(f"{address}/absent.mp4")
    assert "secret" not in str(raised.value)
    assert raised.value.__suppress_context__


def test_the_gate_adds_up_a_slow_change_and_overlooks_noise():
    gate, rng = ChangeGate(0.01, (0.25,)), np.random.default_rng(0)
    fading = [(level + rng.normal(0, 2, (1, 3, 30, 41))) / 255 / 0.25 for level in range(0, 100, 10)]
    assert [number for number, each in enumerate(fading) if not gate.skips(each)] == [0, 3, 6, 9]


@pytest.mark.parametrize(("threshold", "skips"), [(0, False), (0.009, False), (0.011, True)])
def test_the_gates_threshold_is_a_share_of_the_picture(threshold, skips):
    gate, changed = ChangeGate(threshold, (1,)), np.zeros((3, 80, 80))
    changed[2, 8:16, 8:16] = 0.5
    assert [gate.skips(np.zeros((3, 80, 80))), gate.skips(changed)] == [False, skips]
