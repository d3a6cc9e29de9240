"""What a modem draws beyond what it radiates.

On a link that carries R Mbit/s it draws radio_power_w + w_per_mbps min(R, FITTED_MBPS).
"""

from typing import NamedTuple


class Modem(NamedTuple):
    radio_power_w: float = 0.0  # while it sends or receives
    radio_tail_w: float = 0.0  # after a transfer,
    radio_tail_s: float = 0.0  # for this long or until the next


# Huang et al., "A close examination of performance and power characteristics of 4G LTE networks", MobiSys 2012.
MODEMS = {"lte": Modem(1.29, 1.06, 11.6), "wifi": Modem(0.13, 0.12, 0.24)}
W_PER_MBPS = {"lte": (0.438, 0.052), "wifi": (0.283, 0.137)}  # sending, and receiving
FITTED_MBPS = 6.0, 13.0  # that study's median LTE rates. Followed up to 100 Mbit/s, its line would give a phone 45 W
