import tarfile

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from profiler.inputs.images import load_training_images
from profiler.loading.builtin import build
from profiler.training.classifier import TrainingCopy, top1, train_classifier
from splitcore.errors import InputError, InputWarning
from tests.pictures import cifar_records, pictures

PIXELS = pictures(300, side=32).numpy()
LABELS = PIXELS.mean((2, 3)).argmax(1)  # the strongest colour


def small():
    convolutions = nn.Conv2d(3, 8, 3, 4), nn.ReLU(), nn.Conv2d(8, 8, 3), nn.BatchNorm2d(8), nn.ReLU()
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 8), nn.ReLU(), nn.Dropout(), nn.Linear(8, 3)
    return nn.Sequential(*convolutions, *head)


def test_it_learns_and_an_interrupted_run_ends_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr("profiler.training.checkpoints._INTERVAL_S", 0)
    straight, resumed, seen = small(), small(), []
    train_classifier(straight, PIXELS[:200], LABELS[:200], epochs=40)
    assert top1(straight, PIXELS[200:], LABELS[200:]) > 0.7

    def interrupt(stage, done, total):
        seen.append(done)
        if done == 15:
            raise KeyboardInterrupt

    options = {"checkpoint": tmp_path / "state", "progress": interrupt}
    with pytest.raises(KeyboardInterrupt):
        train_classifier(resumed, PIXELS[:200], LABELS[:200], epochs=40, **options)
    with pytest.raises(InputError, match="differs in its images and epochs"):
        train_classifier(resumed, PIXELS[:201], LABELS[:201], epochs=41, **options)
    train_classifier(resumed, PIXELS[:200], LABELS[:200], epochs=40, **options)
    assert seen == list(range(1, 41))
    torch.testing.assert_close(resumed.state_dict(), straight.state_dict(), rtol=0, atol=0)
    (tmp_path / "state").write_bytes(b"half a file")
    with pytest.raises(InputError, match="damaged; delete it"):
        train_classifier(resumed, PIXELS[:200], LABELS[:200], epochs=40, **options)


@pytest.mark.parametrize("name", ["nin", "vgg16"])
def test_the_folded_model_computes_what_was_trained(name):
    model, images = build(name), torch.randn(4, 3, 32, 32)
    trained = TrainingCopy(model)
    with torch.no_grad():
        [*trained.parameters()][-2].normal_()  # the last layer starts at zero
        trained.train()(images)  # moves batch norm's statistics
        trained.fold_into(model)
        assert trained(images).std(0).median() > 0
        torch.testing.assert_close(model.eval()(images), trained(images), rtol=1e-4, atol=1e-4)


def test_only_training_images_are_read(tmp_path):
    (loose := tmp_path / "loose" / "cifar-10-batches-bin").mkdir(parents=True)
    (loose / "test_batch.bin").write_bytes(cifar_records(PIXELS[:5], LABELS[:5]))
    with pytest.raises(InputError, match="no training batch"):
        load_training_images(loose.parent)
    for number in (1, 2):
        chosen = slice(5 * number, 5 * number + 5)
        (loose / f"data_batch_{number}.bin").write_bytes(cifar_records(PIXELS[chosen], LABELS[chosen]))
    (packed := tmp_path / "packed").mkdir()
    with tarfile.open(packed / "cifar-10-binary.tar.gz", "w:gz") as archive:
        archive.add(loose, loose.name)
    for path in (loose, loose.parent, packed, packed / "cifar-10-binary.tar.gz"):
        np.testing.assert_array_equal(load_training_images(path).items, PIXELS[5:15])
    with pytest.raises(InputError, match="no training batch"):
        load_training_images(loose / "test_batch.bin")


def test_a_folder_gives_its_train_part_and_never_its_test_part(tmp_path):
    def add(folder):
        (tmp_path / folder).mkdir(parents=True)
        Image.new("RGB", (4, 4)).save(tmp_path / folder / "one.png")

    add("set/test/cat")
    for path in ("set", "set/test"):
        with pytest.raises(InputError, match="for testing"):
            load_training_images(tmp_path / path)
    add("set/train/cat")
    assert load_training_images(tmp_path / "set").items == [tmp_path / "set/train/cat/one.png"]
    add("photos")
    with pytest.warns(InputWarning, match="profile on other images"):
        assert len(load_training_images(tmp_path / "photos")) == 1
