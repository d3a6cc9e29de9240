format: 1
title: The three models
scenario: ../scenarios/reduced.yaml
solvers: [li-gd-plus, li-gd, device-only, edge-only, neurosurgeon, dnn-surgery, iao, dina]
models: [nin, yolov2-tiny, vgg16]
seeds: 5
full:
  scenario: ../scenarios/paper.yaml
plots:
  - file: figure-06
    title: "Figure 6: latency by model"
    y: speedup
    y_label: Speed-up over Device-Only
    x_label: Model
  - file: figure-07
    title: "Figure 7: energy by model"
    y: energy_reduction
    y_label: Energy reduction over Device-Only
    x_label: Model
