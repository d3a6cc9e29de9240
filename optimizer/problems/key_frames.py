"""Encodings of video, whose key frames are many times their mean size."""

import numpy as np

from optimizer.problems.problem import Problem
from splitcore.split_option import split_options


def key_frame_table(problem: Problem) -> np.ndarray:
    """[models, encodings, 3]: the share of key frames, and their size and the others' over the mean."""
    table = np.zeros((len(problem.profiles), problem.encodings.allowed.shape[1] if problem.encodings else 0, 3))
    for rows, profile in zip(table, problem.profiles, strict=True):
        for row, x in zip(rows, (option for option in split_options(profile) if option.codec), strict=False):
            if x.key_frame_share and x.upload_bytes:
                row[:] = x.key_frame_share, x.key_frame_bytes / x.upload_bytes, x.other_frame_bytes / x.upload_bytes
    return table


def may_send_video(problem: Problem) -> np.ndarray:
    """A mask of the users."""
    if problem.encodings is None:
        return np.zeros(problem.users, bool)
    return np.asarray((problem.encodings.allowed & (key_frame_table(problem)[problem.model, :, 0] > 0)).any(axis=1))
