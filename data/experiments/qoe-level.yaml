format: 1
title: QoE level
scenario: ../scenarios/reduced.yaml
solvers: [li-gd-plus, li-gd]
models: [nin, yolov2-tiny, vgg16]
seeds: 5
vary:
  qoe_level: [0.88, 0.90, 0.92, 0.94, 0.96, 0.98]
full:
  scenario: ../scenarios/paper.yaml
plots:
  - file: figure-08
    title: "Figure 8: latency by QoE level"
    y: speedup
    y_label: Speed-up over Device-Only
    x_label: QoE level
  - file: figure-09
    title: "Figure 9: energy by QoE level"
    y: energy_reduction
    y_label: Energy reduction over Device-Only
    x_label: QoE level
