"""How many cameras one uplink and one server hold: with JPEG, with H.264, and with skipping too."""

import json
import subprocess
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import SHARED, SPLITPLAN, command_s, conclude, print_table, server, stolen_share
from optimizer.fleets.advice import ON_TIME
from optimizer.fleets.schema import Fleet, FleetPlan

CLIP, FRAME_RATE = SHARED / "video" / "vtest.avi", "--frame-rate-hz=2"

_NET = SHARED / "yolo" / "net.py"
_MODEL = f"{_NET}:raw", "--input-shape=3,384,512", "--normalization=unit", f"--returns={_NET}:boxes"
_JPEG, _H264, _SKIPPING = "jpeg-50", "h264-35", "--skip-unchanged=0.02"
_CASES = {"JPEG": [_JPEG], "H.264": [_H264], "H.264 and skipping": [_H264, _SKIPPING]}
_FLEET = FRAME_RATE, "--deadline-ms=500", "--uplink-mbps=2", "--shared-uplink", "--max-accuracy-drop=0.2", "--batch=4"
_SECONDS, _STEP = 8, 0.12  # of a load test; and by which its cameras grow, as a share of those advised


def export(folder: Path) -> None:
    """The detector's bundle, with the encodings as they were measured on the clip."""
    measuring = f"--data={CLIP}", FRAME_RATE, f"--encodings={_JPEG},{_H264}", _SKIPPING, "--engine=torch", "--threads=1"
    command_s("profile", *_MODEL, *measuring, "--out=clip.json", folder=folder)
    command_s("export", *_MODEL, "--profile=clip.json", "--max-accuracy-drop=0.2", "--bundle=bundle", folder=folder)


def _advised(folder: Path, encoding: str, *flags: str) -> Fleet:
    (folder / "cameras.csv").write_text(f"count,cut,encoding\n1,input,{encoding}\n")
    command_s("advise", "edge.json", "--devices=cameras.csv", *_FLEET, *flags, "--out=fleet.json", folder=folder)
    return FleetPlan.load(folder / "fleet.json").fleet


def _on_time(folder: Path, address: str, cameras: int) -> tuple[float, float]:
    """Predicted and measured."""
    flags = (
        f"--server={address}",
        "--plan=fleet.json",
        f"--devices={cameras}",
        f"--data={CLIP}",
        f"--seconds={_SECONDS}",
    )
    command = [*SPLITPLAN, "loadtest", "bundle", *flags, "--threads=1", "--json"]
    found = json.loads(subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout)
    return found["predicted"]["on_time_share"], found["measured"]["on_time_share"]


def _tested(folder: Path, address: str, advised: int) -> dict[int, tuple[float, float]]:
    """From the advised number: up until too few are on time, or else down until enough are."""
    shares, step = {advised: _on_time(folder, address, advised)}, max(round(_STEP * advised), 1)
    holds = shares[advised][1] >= ON_TIME
    for cameras in count(advised + step, step) if holds else range(advised - step, 0, -step):
        shares[cameras] = _on_time(folder, address, cameras)
        if (shares[cameras][1] >= ON_TIME) != holds:
            break
    return shares


def measure(folder: Path, cases: dict[str, list[str]]) -> None:
    rows, targets = [], {}
    with stolen_share(), server(str(folder / "bundle"), "--threads=1", "--batch=4") as address:
        for name, flags in cases.items():
            fleet = _advised(folder, *flags)
            shares, camera = _tested(folder, address, advised := fleet.most_devices or 1), fleet.devices[0]
            held = max((cameras for cameras, (_, share) in shares.items() if share >= ON_TIME), default=0)
            runs = "; ".join(f"{cameras}: {ours:.1%}, {real:.1%}" for cameras, (ours, real) in shares.items())
            facts = f"{camera.upload_bytes:,.0f}", f"{camera.skipped_share:.0%}", f"{camera.accuracy:.3f}"
            rows.append([name, *facts, str(fleet.full_first), str(advised), str(held), runs])
            targets[f"{name}: the advised number holds"] = held >= advised
    runs = "Cameras: on time as predicted, and as measured"
    print_table(["Sending", "Bytes", "Skipped", "Box F1", "Full first", "Advised", "Held", runs], rows)
    conclude(targets)


def main() -> None:
    if not CLIP.exists():
        print("Skipped: SPLITPLAN_SHARED names no folder with the detector and the clip.")
        return
    with TemporaryDirectory() as name:
        export(folder := Path(name))
        command_s("profile", "bundle", "--threads=1", "--batches=4", "--out=edge.json", folder=folder)
        measure(folder, _CASES)


if __name__ == "__main__":
    main()
