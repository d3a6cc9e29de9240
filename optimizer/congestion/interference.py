"""What each association candidate hears on a scheduled link, and what its power costs those who hear it.

An interferer that is on the air for a share d of the time, and is then heard at I, adds d X ln(1 + I / X) to the noise
X. That is its mean if it is faint. If it is loud, it is the steady noise that would cost as many bits.
"""

import numpy as np

from optimizer.congestion import queues
from optimizer.congestion.responses import ON_DEVICE, Game
from optimizer.radio.channels import UPLINK

_LOG_GAINS = 1_000  # more than the span of their logarithms, so that one number sorts by AP and then by gain


def update_interference(game: Game, link: int, mean_gain: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """One step towards where noise and airtimes agree. `mean_gain` is [users, aps], and `owner` [candidates].

    Returns what each candidate's watt would cost the others, were it always on the air.
    """
    radios, band, users = game.radios[link], game.bands[link], game.users
    on_air = users["option"] != ON_DEVICE
    candidate = np.where(on_air, game.options["user"][users["option"]], game.first_candidate[:-1])
    ap, aps, everyone = game.ap[candidate], len(game.sums), np.arange(len(users))
    duty, per_noise_w = on_air * game.added[:, queues.CROWD + link], on_air * users["per_noise_w"][:, link]
    power_w, noise_w = users["power_w"][:, link], radios["noise_w"][candidate]
    if link == UPLINK:
        at_ap_w = np.full(aps, band.noise_w)
        at_ap_w[ap] = noise_w
        gain, per_ap_w = _effective(mean_gain, power_w[:, None], at_ap_w), np.bincount(ap, per_noise_w, aps)
        per_w = (gain @ per_ap_w)[owner] - gain[owner, game.ap] * per_ap_w[game.ap]
        gain[everyone, ap] = 0
        heard_w = ((duty * power_w) @ gain)[game.ap] - (duty * power_w)[owner] * gain[owner, game.ap]
    else:
        sent_w, busy = np.bincount(ap, duty * power_w, aps), -np.expm1(-np.bincount(ap, duty, aps))
        gain = _effective(mean_gain, sent_w / np.maximum(busy, 1e-300), noise_w[:, None])
        heard_w = (gain @ sent_w)[owner] - gain[owner, game.ap] * sent_w[game.ap]
        gain[everyone, ap] = 0
        per_w = (per_noise_w @ gain)[game.ap]
    radios["noise_w"] = band.noise_w + heard_w.clip(0)
    if band.group_size > 1:
        per_w += _within_groups(game, link, candidate, duty, on_air * users["per_mate_w"][:, link])
    return np.asarray(per_w.clip(0))


def _effective(gain: np.ndarray, power_w: np.ndarray, noise_w: np.ndarray) -> np.ndarray:
    loudness = np.maximum(gain * (power_w / noise_w), 1e-9)
    return np.asarray(gain * np.log1p(loudness) / loudness)


def _within_groups(
    game: Game, link: int, candidate: np.ndarray, duty: np.ndarray, per_mate_w: np.ndarray
) -> np.ndarray:
    """The uplink hears the weaker of its group through their gains, and the downlink the stronger through its own.

    Users are dealt in turn, so with g groups those within (g - 1) / 2 places of one's own are in other groups.
    """
    radios, band, uplink = game.radios[link], game.bands[link], link == UPLINK
    gain, cell = radios["gain"], game.ap * _LOG_GAINS
    rank = cell + np.log(gain) + 1e-9 * np.arange(len(gain))  # the last tells equal gains apart
    order = np.argsort(rank[candidate])
    ranked, places = rank[candidate][order], np.append(0, duty[order].cumsum())
    first, last = (places[np.searchsorted(ranked, cell + side * _LOG_GAINS / 2)] for side in (-1, 1))
    apart = (1 / (1 - ((last - first) / (1 + last - first)) ** band.group_size) - 1) / 2
    below = np.maximum(places[np.searchsorted(ranked, rank, "left")] - apart, first)
    above = np.minimum(places[np.searchsorted(ranked, rank, "right")] + apart, last)

    def mean_of_mates(values: np.ndarray, weaker_share: float, stronger_share: float) -> np.ndarray:
        total = np.interp([first, below, above, last], places, np.append(0, values[order].cumsum()))
        weighted = weaker_share * (total[1] - total[0]) + stronger_share * (total[3] - total[2])
        return np.asarray(weighted.clip(0) / np.maximum(below - first + last - above, 1e-9))

    shares, sent_w = (1, band.sic_residual)[:: 1 if uplink else -1], duty * game.users["power_w"][:, link]
    radios["mate_w"] = mean_of_mates(sent_w * gain[candidate] ** uplink, *shares) * gain ** (not uplink)
    return np.asarray(mean_of_mates(per_mate_w * gain[candidate] ** (not uplink), *shares[::-1]) * gain**uplink)
