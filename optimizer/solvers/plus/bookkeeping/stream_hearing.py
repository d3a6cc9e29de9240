"""Who hears whom over time, when each user is on the air only now and then."""

from optimizer.compiled import inner_kernel
from optimizer.problems.propagation.channels import UPLINK
from optimizer.solvers.plus.bookkeeping.arrays import OFF_AIR, State
from optimizer.solvers.plus.bookkeeping.hearing import lowest_ap
from optimizer.solvers.plus.uncertainty.stream_links import (
    describe_stream,
    hearing,
    hearing_own_cell,
    lasting_gain,
    only_noise,
)
from optimizer.solvers.plus.uncertainty.stream_tables import Flow

_LEAST_AIRTIME_S = 1e-9


@inner_kernel
def describe_over_time(flow: Flow, state: State, link: int, user: int) -> None:
    """Fill in a user's link times, from all others of the near cells on its subchannel."""
    radio, band, channels = state.radios[link, user], state.bands[link], state.channels
    m, ap, heard = radio.subchannel, channels.ap[user], only_noise(radio.floor_w)
    own = lasting_gain(flow, channels, link, user, ap, m)
    for word in range(state.near.shape[1]):
        bits = state.near[ap, word] & state.busy[link, m, word]
        while bits:
            n, bits = lowest_ap(word, bits), bits & (bits - 1)
            for slot in range(1, state.slots[link, m, n, 0] + 1):
                other = state.slots[link, m, n, slot]
                source = state.radios[link, other]
                if n != ap:
                    through, far_end = (other, ap) if link == UPLINK else (user, n)
                    heard_w = source.power_w * lasting_gain(flow, channels, link, through, far_end, m)
                    heard = hearing(heard, heard_w, flow.streams[through].doppler_hz > 0, source.duty, source.airtime_s)
                elif other != user:
                    theirs = lasting_gain(flow, channels, link, other, ap, m)
                    heard = hearing_own_cell(heard, flow, band, link, user, own, other, source, theirs)
    describe_stream(flow, band, radio, flow.streams[user].doppler_hz, flow.drift[user, ap], own, heard)


@inner_kernel
def note_airtimes(flow: Flow, state: State) -> None:
    """Take each user's airtimes and duties from its present choice. One who is off the air keeps its last."""
    for user in range(len(state.users)):
        if state.radios[0, user].subchannel != OFF_AIR:
            option = state.options[state.users[user].option]
            for link, bits in enumerate((option.upload_bits, option.result_bits)):
                radio = state.radios[link, user]
                radio.airtime_s = max(bits * radio.s_per_bit, _LEAST_AIRTIME_S)
                radio.duty = min(flow.streams[user].rate_hz * radio.airtime_s, 1.0)
