format: 1
title: User density
scenario: ../scenarios/reduced.yaml
solvers: [li-gd-plus, li-gd, device-only, edge-only, neurosurgeon, dnn-surgery, iao, dina]
models: [vgg16]
seeds: 5
vary:
  users.count: [20, 40, 60, 80, 100, 160]
full:
  scenario: ../scenarios/paper.yaml
  vary:
    users.count: [250, 500, 750, 1000, 1250, 2000]
plots:
  - file: figure-14
    title: "Figure 14: latency by user density"
    y: speedup
    y_label: Speed-up over Device-Only
    x_label: Users, over 5 APs
  - file: figure-17
    title: "Figure 17: energy by user density"
    y: energy_reduction
    y_label: Energy reduction over Device-Only
    x_label: Users, over 5 APs
