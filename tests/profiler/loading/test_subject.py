"""Models, as users name them."""

import importlib
import sys
import zipfile
from fractions import Fraction

import pytest
import torch

import profiler
from tests.profiler.nets import Residual


@pytest.fixture
def restored_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[:])
    yield
    for name in [name for name in sys.modules if name.partition(".")[0] == "models"]:
        del sys.modules[name]


def project(folder, width, package):
    (folder / "models").mkdir(parents=True)
    if package:
        (folder / "models" / "__init__.py").touch()
    (folder / "models" / "vgg.py").write_text(f"WIDTH = {width}\n")
    (folder / "optimizer.py").write_text("MINE = True\n")
    source = "from optimizer import MINE\nfrom {}vgg import WIDTH\n"
    source += "import torch\ndef make(): return torch.nn.Linear(4, WIDTH)\n"
    (folder / "net.py").write_text(source.format("models."))
    (folder / "models" / "inner.py").write_text(source.format("."))
    return folder


@pytest.mark.parametrize("package", [False, True])
@pytest.mark.slow
def test_a_users_file_gets_its_own_packages(tmp_path, restored_imports, monkeypatch, package):
    import optimizer

    for width in (5, 6):
        folder = project(tmp_path / f"p{width}", width, package)
        for file in ("net.py", "models/inner.py"):
            assert profiler.load_model(f"{folder / file}:make", input_shapes=["4"]).model.out_features == width
    monkeypatch.chdir(tmp_path / "p5")
    assert profiler.load_model("models.inner:make", input_shapes=["4"]).model.out_features == 5
    assert len(profiler.load_model("vgg16").model.classifier) == 7
    assert sys.modules["optimizer"] is optimizer


def test_a_factorys_example_is_an_image_only_if_it_is_said_to_be(tmp_path, restored_imports):
    (tmp_path / "n.py").write_text(
        "import torch\ndef f(): return torch.nn.Conv2d(1, 2, 3), 9 * torch.randn(4, 1, 8, 8)\n"
    )
    assert profiler.load_model(f"{tmp_path}/n.py:f").image is None
    subject = profiler.load_model(f"{tmp_path}/n.py:f", normalization="unit")
    assert profiler.profile(subject.model, subject.example, timing=False).cuts[0].upload_bytes == 64


def test_a_saved_program_is_profiled_with_its_names(tmp_path):
    model, x = Residual().eval(), torch.randn(1, 3, 6, 6)
    torch.export.save(torch.export.export(model, (x,)), tmp_path / "m.pt2")
    subject = profiler.load_model(str(tmp_path / "m.pt2"))
    loaded, direct = (profiler.profile(*pair, timing=False) for pair in ((subject.model, subject.example), (model, x)))
    assert [(layer.name, layer.flops) for layer in loaded.layers] == [
        (layer.name, layer.flops) for layer in direct.layers
    ]


def test_a_saved_program_with_a_pickled_object_is_refused(tmp_path):
    torch.export.save(torch.export.export(Residual().eval(), (torch.randn(1, 3, 6, 6),)), tmp_path / "m.pt2")
    torch.save(((Fraction(1, 2),), {}), tmp_path / "inputs.pt")
    with zipfile.ZipFile(tmp_path / "m.pt2") as good, zipfile.ZipFile(tmp_path / "bad.pt2", "w") as bad:
        for name in good.namelist():
            bad.writestr(name, (tmp_path / "inputs.pt").read_bytes() if "sample_inputs" in name else good.read(name))
    with pytest.raises(profiler.InputError, match="not a whole program"):
        profiler.load_model(str(tmp_path / "bad.pt2"))


def test_a_users_module_wins_over_one_of_ours(tmp_path, restored_imports):
    (tmp_path / "profiler").mkdir()
    (tmp_path / "profiler" / "__init__.py").touch()
    (tmp_path / "profiler" / "codec_registry.py").write_text("WIDTH = 5\n")
    (tmp_path / "n.py").write_text(
        "import torch\nfrom profiler.codec_registry import WIDTH\ndef f(): return torch.nn.Linear(4, WIDTH)\n"
    )
    assert profiler.load_model(f"{tmp_path}/n.py:f", input_shapes=["4"]).model.out_features == 5
    assert "int8" in importlib.import_module("profiler.codec_registry").CODECS
