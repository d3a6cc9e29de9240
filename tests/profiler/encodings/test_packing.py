import io
import struct
import subprocess
import sys
import zlib

import numpy as np
import pytest
from PIL import Image

from profiler.encodings.ans import TOTAL
from profiler.encodings.entropy_coding import TablePacker
from profiler.encodings.packers import LevelPacker, PicturePacker, zstd
from profiler.encodings.packing import Bitstream, Packing, packing_file
from splitcore.errors import InputError
from tests.pictures import pictures

PIXELS = pictures(3).numpy()
RANGE = np.array([0.5, 1], np.float32)


def symbols(count, seed=0):
    """Some positions are busy in every channel, and the first channels are the widest."""
    random = np.random.default_rng(seed)
    scale = random.choice([0.2, 3], (count, 1, 3, 3)) * np.geomspace(4, 0.3, 12)[:, None, None]
    return np.rint(random.laplace(0, scale)).astype(np.int16)


TABLES = TablePacker.fitted(symbols(400), 1023)
KINDS = {
    "webp-lossless": (PicturePacker("webp", None), [PIXELS]),
    "int2-zstd": (LevelPacker(2), [PIXELS[:, :, :5, :5] // 64, RANGE]),
    "int4-zstd": (LevelPacker(4), [PIXELS[:, :, :5, :5] // 16, RANGE]),
    "int8-zstd": (LevelPacker(8), [PIXELS, RANGE]),
    "learned-1": (TABLES, [symbols(3, seed=1)]),
}


def stream_of(name):
    packer, (first, *rest) = KINDS[name]
    return Bitstream(packer, first[:1].shape, name), [first[:1], *rest]


def sealed(name, body, sizes=()):
    """With a checksum that is right, as a faulty sender would make it."""
    body += struct.pack(f"<{len(sizes)}IB", *sizes, len(sizes))
    return body + struct.pack("<I", zlib.crc32(name.encode() + body))


@pytest.mark.parametrize("name", KINDS)
def test_a_stream_gives_back_its_arrays_at_any_batch_size(name, tmp_path):
    stream, one = stream_of(name)
    (tmp_path / "packing").write_bytes(packing_file(Packing([None, stream])))
    for arrays in (one, KINDS[name][1]):
        sent = Packing([None, stream]).pack([RANGE, *arrays])
        assert len(sent) == 2
        for found, wanted in zip(Packing.load(tmp_path / "packing").unpack(sent), [RANGE, *arrays], strict=True):
            np.testing.assert_array_equal(found, wanted, strict=True)


@pytest.mark.parametrize("name", KINDS)
def test_every_flipped_bit_and_every_cut_is_refused(name):
    stream, arrays = stream_of(name)
    data = stream.write(arrays)
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1 << at % 8]) + data[at + 1 :]):
            with pytest.raises(InputError, match="checksum"):
                stream.read(damaged)
    with pytest.raises(InputError, match="another encoding"):
        Bitstream(stream.packer, stream.shape, "other").read(data)


@pytest.mark.parametrize("name", KINDS)
def test_nonsense_with_a_right_checksum_is_refused(name):
    stream, arrays = stream_of(name)
    body, noise = stream.packer.pack(arrays), np.random.default_rng(0).bytes(stream.most_bytes - 5)
    for data, cause in [
        (sealed(name, noise), "not a whole|more than its symbols|zero byte"),
        (sealed(name, noise + b"x"), "at most"),
        (sealed(name, body, (2**20, *stream.shape[1:])), "too far"),
        (sealed(name, body, (1, 2)), "too far"),
    ]:
        with pytest.raises(InputError, match=cause):
            stream.read(data)


@pytest.mark.parametrize("kind", ["jpeg", "webp", "avif"])
@pytest.mark.parametrize("channels", [1, 3])
def test_a_picture_is_an_ordinary_file(kind, channels):
    pixels = pictures(1, channels=channels).numpy()[..., :12]
    stream = Bitstream(PicturePacker(kind, 95), pixels.shape, kind)
    data = stream.write([pixels])
    opened = Image.open(io.BytesIO(data[:-5]))
    assert (opened.format, opened.size) == (kind.upper(), (12, 16))
    (found,) = stream.read(data)
    assert found.shape == pixels.shape
    assert 0 < np.abs(found.astype(int) - pixels).mean() < 10
    assert len(Bitstream(PicturePacker(kind, 30), pixels.shape, kind).write([pixels])) < len(data)


@pytest.mark.parametrize(
    ("kind", "size", "cause"),
    [("webp", (17, 16), "17x16"), ("webp", (2000, 2000), "2000x2000"), ("png", (16, 16), "webp")],
)
def test_another_picture_is_refused(kind, size, cause):
    Image.new("RGB", size).save(file := io.BytesIO(), kind, lossless=True, method=0)
    with pytest.raises(InputError, match=cause):
        stream_of("webp-lossless")[0].read(sealed("webp-lossless", file.getvalue()))


def test_a_jpeg_of_harsh_noise():
    pixels = np.random.default_rng(0).choice(np.uint8([0, 255]), (1, 3, 448, 448))
    for quality in (90, 94, 100):
        stream = Bitstream(PicturePacker("jpeg", quality), pixels.shape, "jpeg")
        assert np.corrcoef(stream.read(stream.write([pixels]))[0].mean(1).ravel(), pixels.mean(1).ravel())[0, 1] > 0.7


def test_a_frame_that_would_unpack_to_more_is_refused():
    bomb = RANGE.tobytes() + zstd.compress(bytes(10**7))
    with pytest.raises(InputError, match="10,000,000 bytes"):
        stream_of("int8-zstd")[0].read(sealed("int8-zstd", bomb))


def test_whole_numbers_alone_decode_a_stream():
    """rANS written out, with the stored counts as they are: no rounding of a processor's can come into it."""
    sent, (counts, weights, limits) = symbols(1, seed=2), TABLES.tables.values()
    number = int.from_bytes(TABLES.pack([sent]), "little")
    words = [number >> shift & 2**32 - 1 for shift in range(0, number.bit_length(), 32)]
    state, found = 0, np.zeros((12, 9), int)
    for channels in ([0], [1], [2], [3, 4, 5], range(6, 12)):
        forecast = weights @ np.abs(found) + 16 * weights.diagonal().astype(int)[:, None]
        cells = [(sum(limits <= forecast[c, p]), c, p) for c in channels for p in range(9)]
        for table, channel, position in sorted(cells):
            while state < 2**32 and words:
                state = state << 32 | words.pop()
            ends = counts[table].cumsum().tolist()
            symbol = sum(end <= state % TOTAL for end in ends)
            count = int(counts[table, symbol])
            state = state // TOTAL * count + state % TOTAL - (ends[symbol] - count)
            found[channel, position] = symbol - counts.shape[1] // 2
    np.testing.assert_array_equal(found, sent.reshape(12, 9))


def test_the_context_beats_a_table_for_each_channel():
    sent, entropy_bits = symbols(300, seed=3), 0
    for channel in sent.swapaxes(0, 1):
        seen = np.unique(channel, return_counts=True)[1]
        entropy_bits -= (seen * np.log2(seen / seen.sum())).sum()
    assert 8 * len(TABLES.pack([sent])) < 0.95 * entropy_bits


def test_symbols_past_the_tables_survive_within_the_bound_and_larger_ones_are_refused():
    stream, reach = stream_of("learned-1")[0], TABLES.tables["counts"].shape[1] // 2
    values = [0, reach, -reach, reach + 1, -reach - 1, 1022, -1022]
    for sent in (np.resize(np.int16(values), stream.shape), np.full(stream.shape, 1022, np.int16)):
        data = stream.write([sent])
        assert len(data) <= stream.most_bytes
        np.testing.assert_array_equal(stream.read(data)[0], sent)
    sent = np.resize(np.int16([0, 3, 1024, 0, -5000, 1, 0, 32767]), stream.shape)
    np.testing.assert_array_equal(stream.read(stream.write([sent]))[0], sent)
    for value in (-1023, 32767):  # the mark of what an encoder could not hold, and more bytes than a server takes
        with pytest.raises(InputError, match="clipped"):
            stream.write([np.full(stream.shape, value, np.int16)])


@pytest.mark.parametrize("seed", range(30))
def test_our_coder_and_constriction_write_and_read_the_same_bytes(seed, monkeypatch):
    pytest.importorskip("constriction")
    random, reach = np.random.default_rng(seed), TABLES.tables["counts"].shape[1] // 2
    sent = (symbols(1 + seed % 4, seed) * random.choice([0, 0.3, 1, 9])).clip(-1022, 1022).astype(np.int16)
    sent = sent if seed else np.full_like(sent, -reach)  # which leaves the stack empty
    theirs = TABLES.pack([sent])
    monkeypatch.setattr("profiler.encodings.ans.stream", None)
    ours = TablePacker(TABLES.tables)
    assert ours.pack([sent]) == theirs
    np.testing.assert_array_equal(ours.unpack(theirs, sent.shape)[0], sent)
    with pytest.raises(InputError, match="more than its symbols"):
        ours.unpack(random.bytes(900) + theirs + b"x", sent.shape)


@pytest.mark.parametrize("name", ["counts", "weights", "limits"])
def test_damaged_tables_are_refused(name):
    for change in (lambda array: array[..., 1:], lambda array: array.astype(float)):
        with pytest.raises(InputError, match="tables are damaged"):
            TablePacker(TABLES.tables | {name: change(TABLES.tables[name])})


def test_packing_loads_no_torch():
    check = "import sys, profiler.encodings.packing; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
