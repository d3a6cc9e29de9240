"""li-gd-plus: a greedy start, then simulated annealing on the exact, discrete cost.

total(x) = sum over users i of  cost_i(x)
cost_i   = min over split options o and units r of  c_i(o, r, rates_i(x)) + price r       on the air
         = local_cost_i                                                                   on the device

x is all that is searched: who is on the air (offloads), with which two subchannels and two powers. c_i is user i's term
of the cost, with the margin's penalty, or its mean under uncertainty or over time. The price is that of an edge unit at
the user's AP, and is zero unless units are scarce. `costs.best_response` has the inner minimum in closed form.
`local_cost` is infinite for a user who must offload. A user's target is its deadline less the margin.

A user who may change its AP is searched as several association candidates, one at each likely AP. At most one is on
the air, so the rest of the search need not know that APs can change.

From the outside in:

    schedule, start, objective      the temperatures, the first plan, and what is minimised
    rounds                          one temperature: sweeps over partitions of the subchannels
    search, unit_prices             between rounds: exact interference, prices of units, and a feasible decision
    reassignment, arc_costs         the large move, which assigns an AP's subchannels anew
    moves                           the single moves, and how to add one
    updates, interference, state    what a move changes, and the journal that undoes it
    local_search                    after the annealing: basin hopping and deadline repair
    faded_links, expected_cost      link times and costs under uncertainty
    stream_links, stream_cost       the same over time, with the queues

Why the compiled functions look as they do:

- All state is in flat arrays of records, because inlined functions may not allocate.
- A link is 0 for the uplink and 1 for the downlink, so `range(2)` goes over both.
- Numba compiles a function once more for each literal argument, so constants that are passed on are NumPy scalars.
- An inlined function is copied into each place that calls it. So `cost_change` and `expected_response` loop over their
  cases, and call the large ones once.
- `risk` is None without uncertainty or traffic, and `traffic` is None without traffic. Where they are arguments, Numba
  then drops the branches that use them.
- Random numbers are a hash of a partition's key and a counter, so a seed fixes the plan whatever the threads. Drawing
  one more number anywhere changes every plan, though not their quality.
"""
