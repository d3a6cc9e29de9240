"""Small clips, and a detector that finds the bright square in them."""

from fractions import Fraction

import av
import numpy as np
import torch
from torch import nn

SIDE_PX = 12  # of the square


def square_at(number, width=96, height=64):
    """Its corners in that frame."""
    left, top = 8 + 2 * number % (width - 30), height // 2 - 10
    return [left, top, left + SIDE_PX, top + SIDE_PX]


def picture(number, width=96, height=64):
    """uint8 [height, width, 3]: a dim slope of colours, with a white square that moves."""
    rows, columns = np.mgrid[:height, :width]
    pixels = np.stack([20 + 60 * rows / height, 20 + 60 * columns / width, 40 + rows * columns % 7], -1)
    left, top, right, bottom = square_at(number, width, height)
    pixels[top:bottom, left:right] = 255
    return pixels.astype(np.uint8)


def write_clip(path, pictures, codec="libx264", pix_fmt="yuv420p", times_ms=None, sound_s=0, prepare=None, **options):
    """At 10 frames a second, unless `times_ms` are given. `prepare` may change the stream."""
    with av.open(str(path), "w", options=options) as file:
        stream = file.add_stream(codec, 10, {"crf": "12"} if codec == "libx264" else {})
        stream.height, stream.width, stream.pix_fmt = *pictures[0].shape[:2], pix_fmt
        if times_ms:
            stream.codec_context.time_base = Fraction(1, 1000)
        if prepare:
            prepare(stream)
        sound = file.add_stream("aac", 8000, layout="mono") if sound_s else None
        for number, pixels in enumerate(pictures):
            colours = {"dst_color_range": stream.codec_context.color_range}
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24").reformat(format=pix_fmt, **colours)
            frame.pts, frame.time_base = times_ms[number] if times_ms else 100 * number, Fraction(1, 1000)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
        if sound:
            samples = av.AudioFrame.from_ndarray(np.zeros((1, int(8000 * sound_s)), np.float32), "fltp", "mono")
            samples.sample_rate, samples.pts = 8000, 0
            file.mux([*sound.encode(samples), *sound.encode()])
    return path


class Finder(nn.Module):
    """One box around all that is bright. It also returns the picture's `rows`, as proof of what it was shown."""

    def __init__(self):
        super().__init__()
        self.grey = nn.Conv2d(3, 1, 1, bias=False)
        nn.init.constant_(self.grey.weight, 1 / 3)

    def forward(self, x):
        grey = self.grey(x)[:, 0]
        bright, ends = (grey > 0.65).float(), []
        for seen in (bright.amax(1), bright.amax(2)):
            places = torch.arange(seen.shape[1])
            ends.append([(places + 1000 * (1 - seen)).amin(1), ((places + 1) * seen).amax(1)])
        boxes = torch.stack([ends[0][0], ends[1][0], ends[0][1], ends[1][1]], 1)
        score = bright.amax((1, 2))
        return {"boxes": boxes, "scores": 0.9 * score, "labels": 2 * score.long(), "rows": grey.mean(2)}
