format: 1
title: Workload
scenario: ../scenarios/reduced.yaml
solvers: [li-gd-plus, li-gd, device-only, edge-only, neurosurgeon, dnn-surgery, iao, dina]
models: [vgg16]
seeds: 5
vary:
  # Multiples of the lightest workload, which the paper calls K = 500.
  users.tasks: [1, 2, 3, 4, 5]
full:
  scenario: ../scenarios/paper.yaml
plots:
  - file: figure-16
    title: "Figure 16: latency by workload"
    y: mean_latency_ms
    y_label: Speed-up over Device-Only with one task
    x_label: Tasks per user
    relative_to: {solver: device-only, users.tasks: 1}
  - file: figure-19
    title: "Figure 19: energy by workload"
    y: mean_energy_j
    y_label: Energy reduction over Device-Only with one task
    x_label: Tasks per user
    relative_to: {solver: device-only, users.tasks: 1}
