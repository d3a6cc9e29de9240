# What cuts inside the model gain on a pooled edge, by the pool's size and the devices' speed.
format: 1
title: Cuts inside the model, on a pooled edge
scenario: ../scenarios/compressed.yaml
solvers: [li-gd-plus, "input or device=ends.py:input_or_device"]
seeds: 3
set:
  traffic.seconds: 15
  radio.access: scheduled
  radio.users_per_subchannel: 1
  radio.max_bits_per_hz: 7.4063
  edge.sharing: pooled
  users.count: 100
  users.frame_rate_hz: 4
  users.arrivals: poisson
vary:
  edge.units_per_ap: [1, 2, 3, 4, 6, 8]
  users.gflops: [1, 2, 4, 8]
plots:
  - file: pooling
    y: cost
    relative_to: {solver: input or device}
    x_label: Units in each AP's pool
    y_label: Cost without inner cuts, over the solver's
