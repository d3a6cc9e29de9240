# Reserved subchannels against a scheduler, each with and without NOMA, by load and by speed.
format: 1
title: Reserved subchannels or a scheduler
scenario: ../scenarios/reduced.yaml
seeds: 3
set:
  traffic.seconds: 15
  users.arrivals: poisson
  radio.max_bits_per_hz: 7.4063
vary:
  users.frame_rate_hz: [1, 2, 4, 8]
  users.speed_mps: [0, 1.4, 15]
  radio.access: [reserved, scheduled]
  radio.users_per_subchannel: [1, 3]
full:
  scenario: ../scenarios/paper.yaml
plots:
  - file: access
    y: cost
    series: [radio.access, radio.users_per_subchannel]
    x_scale: log
    x_label: Requests a second from each user
    y_label: Cost of li-gd-plus
