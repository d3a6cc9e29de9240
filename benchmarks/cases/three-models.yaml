# Users differ in model, weights and limits, and some may not send their input.
format: 1
seed: 4
radio: {aps: 4, subchannels: 45, uplink_mhz: 5, downlink_mhz: 5}
users:
  # This profile's leakages are made up, so that privacy bars its first cut alone.
  - {count: 100, model: vgg16-int8.json, gflops: [1, 6], keep_input_private: true}
  - {count: 80, model: ../../data/untimed/nin.json, deadline_ms: [50, 120], weights: {qoe: 3}}
  - {count: 80, model: ../../data/untimed/yolov2-tiny.json, gflops: [0.2, 0.8], deadline_ms: [40, 100]}
