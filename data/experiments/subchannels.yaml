format: 1
title: Subchannel count
scenario: ../scenarios/reduced.yaml
solvers: [li-gd-plus, li-gd, device-only, edge-only, neurosurgeon, dnn-surgery, iao, dina]
models: [vgg16]
seeds: 5
vary:
  radio.subchannels: [4, 8, 12, 16, 20, 28]
full:
  scenario: ../scenarios/paper.yaml
  vary:
    radio.subchannels: [50, 100, 150, 200, 250, 350]
plots:
  - file: figure-15
    title: "Figure 15: latency by subchannel count"
    y: speedup
    y_label: Speed-up over Device-Only
    x_label: Subchannels, in a fixed band
  - file: figure-18
    title: "Figure 18: energy by subchannel count"
    y: energy_reduction
    y_label: Energy reduction over Device-Only
    x_label: Subchannels, in a fixed band
