"""A real nginx on loopback, with the configuration in the manual."""

import os
import re
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from benchmarks.common import ROOT, free_port

NGINX = shutil.which("nginx", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))


@contextmanager
def nginx(folder: Path, ports: Sequence[int], certificate: Path, key: Path) -> Iterator[str]:
    """Yields its address. Only the addresses and the files differ from the manual's, and it shows the servers' key."""
    (block,) = re.findall(r"^```nginx\n(.*?)^```", (ROOT / "docs" / "server.md").read_text(), re.M | re.S)
    servers, port = iter(ports), free_port()
    block = re.sub(r"10\.0\.0\.\d:8750", lambda _: f"127.0.0.1:{next(servers)}", block)
    block = re.sub(r"/etc/ssl/\w+\.(crt|key)", lambda found: str(key if found[1] == "key" else certificate), block)
    paths = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    http = f"access_log off; {paths} {block.replace('listen 443', f'listen 127.0.0.1:{port}')}"
    (folder / "nginx.conf").write_text(f"daemon off; pid nginx.pid; worker_processes 2; events {{}} http {{{http}}}")
    with subprocess.Popen([str(NGINX), "-p", folder, "-c", "nginx.conf", "-e", "error.log"]) as process:
        try:
            while process.poll() is None:
                with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.02)
            yield f"127.0.0.1:{port}"
        finally:
            process.terminate()
