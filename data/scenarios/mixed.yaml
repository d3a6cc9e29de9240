# Three kinds of device on a small site whose edge servers are finite.
format: 1
radio:
  aps: 4
  subchannels: 16
  uplink_mhz: 4
  downlink_mhz: 4
  ap_spacing_m: 120
edge:
  units_per_ap: 24
  speedup_exponent: 0.8
users:
  - {id: camera, count: 40, model: yolov2-tiny, gflops: [0.2, 0.6], deadline_ms: 60}
  - {id: phone, count: 30, model: vgg16, gflops: [1, 4], weights: {delay: 2, qoe: 4, resource: 1}}
  - {id: sensor, count: 20, model: nin, gflops: 0.3, power_w: 0.4, deadline_ms: 500, max_device_mb: 1}
