format: 1
title: Expected finish time, relative to the mean
scenario: ../scenarios/reduced.yaml
solvers: [li-gd-plus, li-gd, device-only, edge-only, neurosurgeon, dnn-surgery, iao, dina]
models: [vgg16]
seeds: 5
vary:
  relative_deadline: [0.6, 0.8, 1.0, 1.2]
full:
  scenario: ../scenarios/paper.yaml
plots:
  - file: figure-12
    title: "Figure 12: late users by relative finish time"
    y: late_share
    y_label: Share of users who are late
    x_label: Deadline / the solver's own mean latency
  - file: figure-13
    title: "Figure 13: overrun by relative finish time"
    y: relative_overrun
    y_label: Mean overrun / mean latency
    x_label: Deadline / the solver's own mean latency
