"""Both ends' memory over ten minutes of a looped clip, on Linux."""

import subprocess
import time
from fractions import Fraction
from pathlib import Path
from tempfile import TemporaryDirectory

import av

from benchmarks.common import SPLITPLAN, conclude, print_table, server_process
from benchmarks.running.cameras import CLIP, export

_MINUTES, _FRAME_RATE_HZ, _MOST_GROWTH = 10, 2, 1.05


def _write_looped(path: Path) -> None:
    with av.open(str(CLIP)) as clip, av.open(str(path), "w") as looped:
        (source,) = clip.streams.video
        stream, packets = looped.add_stream_from_template(source), [bytes(x) for x in clip.demux(source) if x.size]
        for number in range(round(60 * (_MINUTES + 1) * (rate := source.average_rate or Fraction(10)))):
            packet = av.Packet(packets[number % len(packets)])
            packet.stream, packet.time_base, packet.pts, packet.dts = stream, 1 / rate, number, number
            looped.mux(packet)


def _resident_mb(pid: int) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmRSS")) * 1024 / 1e6


def measure(bundle: Path, folder: Path) -> None:
    _write_looped(clip := folder / "looped.avi")
    with server_process(str(bundle), "--threads=1") as (address, pid), (folder / "lines").open("w") as lines:
        flags = f"--server={address}", f"--data={clip}", f"--frame-rate-hz={_FRAME_RATE_HZ}", "--threads=1", "--jsonl"
        command = [*SPLITPLAN, "run", str(bundle), *flags, "--cut=input", "--encoding=h264-35", "--skip-unchanged=0.01"]
        with subprocess.Popen(command, stdout=lines, stderr=subprocess.DEVNULL) as camera:
            found = []
            for _ in range(_MINUTES):
                time.sleep(60)
                found.append((_resident_mb(camera.pid), _resident_mb(pid)))
            camera.terminate()
    print(f"{len((folder / 'lines').read_text().splitlines()):,} frames were answered.\n")
    print_table(
        ["Minute", "Camera MB", "Server MB"], [[str(n), f"{x:.1f}", f"{y:.1f}"] for n, (x, y) in enumerate(found, 1)]
    )
    ends = zip(("camera", "server"), found[1], found[-1], strict=True)
    conclude(
        {
            f"the {end}'s memory is flat from the second minute": last <= _MOST_GROWTH * early
            for end, early, last in ends
        }
    )


def main() -> None:
    if not CLIP.exists():
        print("Skipped: SPLITPLAN_SHARED names no folder with the detector and the clip.")
        return
    with TemporaryDirectory() as name:
        export(folder := Path(name))
        measure(folder / "bundle", folder)


if __name__ == "__main__":
    main()
