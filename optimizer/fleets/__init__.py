"""Many devices that share one `splitplan serve`. docs/fleets.md has the rules; begin at `advising`.

schema     what is chosen and found, as a file. No Numba, so a device can read it
devices    what the user describes, and a table of that
ways       from profiles to the ways in which a device can run, and to the server's times
stages     the uplinks and the server, for the engine of `replay`
replaying  one mix of ways, over time
mixing     the search for the best mix, and for the most devices

May import `replay` and what that may.
"""
