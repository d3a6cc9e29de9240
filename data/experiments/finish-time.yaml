format: 1
title: Expected finish time
scenario: ../scenarios/reduced.yaml
solvers: [li-gd-plus, li-gd]
models: [nin, yolov2-tiny, vgg16]
seeds: 5
vary:
  # The paper's 5 to 19 ms, then on to deadlines that these links can meet.
  users.deadline_ms: [5, 9, 19, 50, 100, 200, 400]
full:
  scenario: ../scenarios/paper.yaml
plots:
  - file: figure-10
    title: "Figure 10: late users by expected finish time"
    y: late_share
    y_label: Share of users who are late
    x_label: Expected finish time (ms)
    x_scale: log
  - file: figure-11
    title: "Figure 11: summed overrun by expected finish time"
    y: overrun_ms
    y_label: Summed overrun (ms)
    x_label: Expected finish time (ms)
    x_scale: log
