"""Slow devices, more than a server holds if they send the input: the advised mix, the two extremes, and auto."""

import json
import subprocess
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.common import SPLITPLAN, conclude, print_table, server, stolen_share

# The model, the devices' slowdown, and their flags. The whole model takes them longer than the deadline.
_FLEETS = [
    ("torchvision:resnet18", 16, "--frame-rate-hz 1 --deadline-ms 500 --uplink-mbps 200"),
    ("vgg16", 14, "--frame-rate-hz 5 --deadline-ms 200 --uplink-mbps 50"),
]
_TRIED = 0.65  # of the most devices that are advised
_SECONDS, _AUTO_SECONDS = 15, 60


def _splitplan(folder: str, command: str) -> Any:
    done = subprocess.run(
        [*SPLITPLAN, *command.split(), "--json"],
        cwd=folder,
        check=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    return json.loads(done.stdout)


def _shares(folder: str, model: str, slowdown: float, flags: str) -> tuple[list[str], dict[str, float]]:
    last_cut = _splitplan(folder, f"profile {model} --threads 1 --batches 16 --out p.json")["cuts"][-1]["name"]
    advise = f"advise p.json {flags} --device-slowdown {slowdown} --out fleet.json --devices"
    first = _splitplan(folder, f"{advise} 1")["fleet"]
    devices = round(_TRIED * first["most_devices"])
    cuts = {device["cut"]: None for device in _splitplan(folder, f"{advise} {devices}")["fleet"]["devices"]}
    with server(model, "--threads", "1") as address:
        run = f"loadtest {model} --server {address} --threads 1 --seconds"
        fleet = f"{flags} --slowdown {slowdown} --devices {devices} --cut"
        commands = {
            "advised": f"{run} {_SECONDS} --plan fleet.json",
            "input": f"{run} {_SECONDS} {fleet} input",
            "device": f"{run} {_SECONDS} {fleet} {last_cut}",
            "auto": f"{run} {_AUTO_SECONDS} {fleet} auto",
        }
        shares = {name: _splitplan(folder, each)["measured"]["on_time_share"] for name, each in commands.items()}
    held = f"{first['most_devices']} / {first['most_sending_input']}"
    return [f"`{model}`", ", ".join(f"`{cut}`" for cut in cuts), held, str(devices)], shares


def main() -> None:
    with TemporaryDirectory() as folder, stolen_share():
        found = [_shares(folder, *fleet) for fleet in _FLEETS]
    headers = ["Model", "Advised cuts", "Most: mix / input", "Tried", "Mix", "All input", "All on device", "`auto`"]
    print_table(headers, [[*cells, *(f"{share:.1%}" for share in shares.values())] for cells, shares in found], 2)
    shares = [each for _, each in found]
    conclude(
        {
            "a mix holds what neither extreme does": any(
                x["advised"] >= 0.99 > max(x["input"], x["device"]) for x in shares
            ),
            "auto is within ten points of the mix": all(x["auto"] >= x["advised"] - 0.1 for x in shares),
        }
    )


if __name__ == "__main__":
    main()
