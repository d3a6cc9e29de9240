"""li-gd-plus where the radio or the edge is shared: best responses under marginal-cost tolls, tuned by pilot runs.

In turn, each user takes the AP, split option, edge units and powers that minimise

    its own expected cost + factor x (what its load adds to the others' expected costs)

The second term is Pigou's toll, and with it a user's gain is the network's. A model of the queues gives both terms.
That model is approximate, so a few values of the factor are tried, and short replays choose among them.

From the outside in:

    tuning           the toll factors and their pilot runs; on reserved subchannels, the annealer's part
    search           the state and the descent on the model's cost; the prices of reserved units
    interference     between sweeps: what each user hears of other cells and of its NOMA group, and the toll on power
    responses        one sweep of best responses
    queues           the time on a scheduled link, and the wait for a pool
"""
