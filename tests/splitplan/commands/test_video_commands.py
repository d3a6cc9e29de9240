import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import profiler
from tests.clips import picture, square_at, write_clip
from tests.helpers import ROOT
from tests.servers import serving

MODEL = f"{ROOT / 'tests' / 'clips.py'}:Finder", "--input-shape", "3,64,96", "--normalization", "unit"


@pytest.fixture(scope="module")
def server():
    with serving(*MODEL) as process:
        yield "--server", process.address


def lines_of(done):
    return [json.loads(line) for line in done.out.splitlines()]


@pytest.mark.parametrize("resize", ["pad", "crop", "stretch"])
def test_boxes_are_in_the_clips_own_pixels_and_are_drawn(cli, server, resize):
    write_clip("clip.mkv", [picture(number, 121, 65) for number in range(8, 12)], "ffv1", times_ms=[0, 100, 150, 900])
    flags = "--cut", "input", "--encoding", "h264-20", "--resize", resize, "--data", "clip.mkv", "--save", "out.mp4"
    lines = lines_of(cli("run", *MODEL, *server, *flags, "--jsonl"))
    assert [(x["frame"], x["time_s"], x["labels"]) for x in lines] == [
        (n, t, [2]) for n, t in enumerate([0, 0.1, 0.15, 0.9])
    ]
    for number, line, drawn in zip(range(8, 12), lines, profiler.Video("out.mp4"), strict=True):
        assert line["boxes"] == [pytest.approx(box := square_at(number, 121, 65), abs=1.3)]
        assert drawn.time_s == pytest.approx(line["time_s"])
        assert np.ptp(np.array(drawn.picture)[box[3] - 1, box[0] + 6]) > 60  # a colour, where the square is white


def test_each_photos_line_names_its_file(cli, server, workdir):
    (workdir / "photos").mkdir()
    sizes = [(96 + 8 * number, 70) for number in range(12)]
    for number, size in enumerate(sizes):
        Image.fromarray(picture(number, *size)).save(f"photos/{number:02}.png")
    lines = lines_of(cli("run", *MODEL, *server, "--cut", "input", "--resize", "pad", "--data", "photos", "--jsonl"))
    assert [line["file"] for line in lines] == [f"photos/{number:02}.png" for number in range(12)]
    assert [x["boxes"] for x in lines] == [[pytest.approx(square_at(n, *x), abs=2)] for n, x in enumerate(sizes)]


def test_a_clip_that_is_cut_short_keeps_its_answers(cli, server, workdir):
    clip = write_clip(workdir / "clip.mkv", [picture(number) for number in range(20)], "ffv1")
    clip.write_bytes(clip.read_bytes()[: clip.stat().st_size // 2])
    done = cli("run", *MODEL, *server, "--cut", "input", "--data", clip, "--jsonl", "--save", "out.mp4", status=2)
    assert f"cut short after {len(lines_of(done))} frames" in done.err
    assert len(list(profiler.Video("out.mp4"))) == len(lines_of(done)) > 5


def test_a_prediction_is_for_the_real_uploads(cli, server):
    write_clip("clip.mp4", [picture(number) for number in range(3)])
    flags = "--cut", "input", "--encoding", "jpeg-50", "--uplink-mbps", 0.1, "--data", "clip.mp4", "--json"
    record = json.loads(cli("run", *MODEL, *server, *flags).out)
    assert record["predicted"]["transfer_ms"] == pytest.approx(0.08 * record["mean_sent_bytes"], rel=0.1, abs=25)


def test_h264_is_measured_only_on_a_video(cli):
    assert (
        "h264-30 is measured on the frames of a video" in cli("profile", *MODEL, "--encodings", "h264-30", status=2).err
    )


@pytest.mark.slow
def test_from_a_clip_to_a_fleet_with_no_torch_at_either_end(cli, workdir):
    write_clip("clip.mp4", [picture(number // 2 * 4) for number in range(40)])
    measuring = "--data", "clip.mp4", "--encodings", "h264-25,jpeg-80", "--skip-unchanged", 0.002
    profile = json.loads(cli("profile", *MODEL, *measuring, "--out", "edge.json", "--json").out)
    (video,), (skipping,) = [x for x in profile["cuts"][0]["encodings"] if x["key_frame_share"]], profile["skipping"]
    assert (video["name"], skipping["skipped_share"]) == ("h264-25", 0.5)
    assert video["accuracy"] == skipping["accuracy"] == 1

    assert "h264-25" in cli("export", *MODEL, "--profile", "edge.json", "--bundle", "bundle").out
    cli("profile", "bundle", "--out", "device.json")
    link = "--edge", "edge.json", "--uplink-mbps", 0.1
    assert "h264-25" in cli("advise", "device.json", *link, "--max-accuracy-drop", 0.01, "--json").out
    (workdir / "cameras.csv").write_text("count,cut,encoding,skip_unchanged\n3,input,h264-25,0.002\n")
    fleet = "--devices", "cameras.csv", "--frame-rate-hz", 10, "--deadline-ms", 2000, "--max-accuracy-drop", 0.01
    cli("advise", "device.json", *link, *fleet, "--shared-uplink", "--batch", 1, "--out", "fleet.json")

    code = "import sys; sys.modules['torch'] = None; from splitplan.cli import main; main()"
    command = [sys.executable, "-c", code, "serve", "bundle", "--port", "0", "--engine", "onnxruntime"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            asking = "bundle", "--server", process.stdout.readline().split()[-1], "--data", "clip.mp4"
            running = "run", *asking, "--cut", "input", "--encoding", "h264-25", "--jsonl"
            lines = list(map(json.loads, subprocess.check_output([*command[:3], *running]).splitlines()))
            skipped = lines_of(cli(*running, "--skip-unchanged", 0.002))
            plan = json.loads((workdir / "fleet.json").read_text())
            plan["fleet"]["server"]["engine"] = None
            (workdir / "fleet.json").write_text(json.dumps(plan))
            tested = json.loads(cli("loadtest", *asking, "--plan", "fleet.json", "--seconds", 2, "--json").out)
        finally:
            process.kill()
    assert np.mean([line["sent_bytes"] for line in lines]) == pytest.approx(video["upload_bytes"])
    keys_bytes = sorted(line["sent_bytes"] for line in lines)[-round(40 * video["key_frame_share"]) :]
    assert np.mean(keys_bytes) == pytest.approx(video["key_frame_bytes"])
    gated = next(each for each in skipping["encodings"]["input"] if each["name"] == "h264-25")
    assert np.mean([line["sent_bytes"] for line in skipped if not line["reused"]]) == pytest.approx(
        gated["upload_bytes"]
    )
    assert (tested["ways"][0]["encoding"], tested["dropped"]) == ("h264-25", {})


@pytest.mark.slow
def test_a_bottleneck_learns_from_a_clip(cli, workdir):
    write_clip("clip.mp4", [picture(number, 32, 32)[::-1].copy() for number in range(60)])
    weights = ROOT / "data" / "trained" / "nin.safetensors"
    done = cli("compress", "nin", "--weights", weights, "--data", "clip.mp4", "--steps", 1, "--error", 0.1, "--json")
    assert json.loads(done.out)["held_out"] == 6
