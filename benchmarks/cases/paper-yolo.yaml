# The paper's network with a light model and short deadlines, where offloading pays for only some.
format: 1
seed: 5
users:
  - {count: 1250, model: ../../data/untimed/yolov2-tiny.json, deadline_ms: [30, 60]}
