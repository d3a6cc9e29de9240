"""`python -m benchmarks [NAME ...]`. Each runs in its own process, so that peak memory is its own."""

import subprocess
import sys

FOLDERS = {
    "timing": ("speed", "scale", "first_run", "replan", "over_time", "ligd", "gradient"),
    "quality": (
        "solvers",
        "small",
        "seeds",
        "bound",
        "real_network",
        "refereed",
        "refereed_field",
        "refereed_streams",
        "streams",
        "questions",
    ),
    "running": (
        "profiling",
        "runtime",
        "following",
        "serving",
        "overload",
        "fleets",
        "balancer",
        "device",
        "cameras",
        "video_memory",
    ),
    "codes": ("compression", "pretrained", "sequences", "leakage"),
}
MODULES = {name: f"benchmarks.{folder}.{name}" for folder, names in FOLDERS.items() for name in names}
# These take ten minutes or more each, download packages or models, or need nginx.
ON_REQUEST = ("questions", "overload", "fleets", "balancer", "device", "cameras", "video_memory", *FOLDERS["codes"])

if __name__ == "__main__":
    chosen = sys.argv[1:] or [name for name in MODULES if name not in ON_REQUEST]
    if not set(chosen) <= set(MODULES):
        sys.exit(f"choose from: {' '.join(MODULES)}")
    failed = []
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        if subprocess.run([sys.executable, "-m", MODULES[name]], check=False).returncode:
            failed.append(name)
    sys.exit(f"\nFailed, or past a threshold: {', '.join(failed)}" if failed else 0)
