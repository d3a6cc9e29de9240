import os
import pickle
import shutil
import subprocess
import sys

import pytest

from optimizer.compiled.cache import discard_damaged, source_digest
from tests.helpers import ROOT

DRAW = """
import numpy as np
from optimizer.random_streams import _uniforms, uniforms

print(uniforms(np.zeros(1, np.uint64), 1)[0], len(_uniforms.stats.cache_hits))
"""


@pytest.mark.slow
def test_a_damaged_cache_is_compiled_again_and_then_used(tmp_path):
    def loads_from_the_cache():
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        value, hits = subprocess.check_output([sys.executable, "-c", DRAW], env=env, cwd=ROOT).split()
        assert float(value) == pytest.approx(0xE220A8397B1DCDAF / 2**64)  # SplitMix64's first output from seed 0
        return bool(int(hits))

    assert not loads_from_the_cache()
    for pattern, kept in (("*.nbi", 0), ("*.nbc", 500)):
        for file in tmp_path.rglob(pattern):
            os.truncate(file, kept)
        assert not loads_from_the_cache()
    assert loads_from_the_cache()


@pytest.mark.slow
def test_a_read_only_cache_is_used_and_the_install_is_never_one(tmp_path):
    """Root may write anywhere, so this is how Numba learns that a folder is read-only."""
    read_only = (
        "import tempfile\ndef refuse(**_): raise PermissionError(13, 'read-only')\ntempfile.TemporaryFile = refuse"
    )

    def hits(folder, before=""):
        code, env = f"{before}{DRAW}print(_uniforms.stats.cache_path)", os.environ | {"NUMBA_CACHE_DIR": str(folder)}
        _, count, path = subprocess.check_output([sys.executable, "-c", code], env=env, cwd=ROOT, text=True).split()
        assert path.startswith(str(folder))
        return int(count)

    assert [hits(tmp_path / "warm"), hits(tmp_path / "warm", read_only)] == [0, 1]
    (tmp_path / "file").touch()
    assert hits(tmp_path / "file" / "cache") == 0


@pytest.mark.skipif(os.name != "posix", reason="it sets a limit on the size of files")
def test_a_full_disk_costs_only_the_cache(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    done = subprocess.run([sys.executable, "-c", full + DRAW], env=env, cwd=ROOT, capture_output=True, text=True)
    assert float(done.stdout.split()[0]) == pytest.approx(0xE220A8397B1DCDAF / 2**64)
    assert done.stderr.count("InputWarning: the compiled solvers cannot be stored") == 1


@pytest.mark.parametrize("name", ["k.nbi", "k.1.nbc"])
def test_a_file_that_is_cut_short_anywhere_or_zeroed_is_discarded(tmp_path, name):
    content = (pickle.dumps("0.61.0") if name == "k.nbi" else b"") + pickle.dumps({"a.b": b"..."})
    file, neighbour = tmp_path / "kernels" / name, tmp_path / "kernels" / f"other-{name}"
    file.parent.mkdir()
    neighbour.write_bytes(content)
    for damaged in [*(content[:length] for length in range(len(content))), bytes(len(content))]:
        file.write_bytes(content)
        os.utime(file, (0, 0))
        discard_damaged(tmp_path)
        assert file.exists()
        file.write_bytes(damaged)
        discard_damaged(tmp_path)
        assert list(file.parent.iterdir()) == [neighbour]


def test_the_digest_follows_every_folder_but_not_line_ends(tmp_path):
    def digest():
        code = "import runpy; print(runpy.run_path('optimizer/compiled/cache.py')['source_digest']())"
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).strip()

    copy = shutil.copytree(ROOT / "optimizer", tmp_path / "optimizer", ignore=shutil.ignore_patterns("__pycache__"))
    for line_end in ("\n", "\r\n"):
        for file in copy.rglob("*.py"):
            file.write_text(file.read_text(), newline=line_end)
        assert digest() == source_digest()
    (copy / "annealer" / "moves.py").write_text("")
    assert digest() != source_digest()
