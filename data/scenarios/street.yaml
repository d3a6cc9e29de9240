# A made-up street corner over time: cameras that always send, walkers who seldom do, and cars that change cells.
format: 1
radio:
  aps: 4
  ap_spacing_m: 200
  path_loss: umi
  subchannels: 40
  uplink_mhz: 1.2
  downlink_mhz: 4
  max_bits_per_hz: 7.4063
  snr_gap_db: 2
  sic_residual: 0.01
edge: {units_per_ap: 60, rtt_ms: 4}
uncertainty: {compute_spread: 0.1}
traffic: {mobility: random-waypoint, replan_s: 2}
defaults: {model: ../trained/vgg16.json, max_accuracy_drop: 0.01}
users:
  - {id: camera, count: 30, model: ../trained/nin.json, gflops: [0.3, 1], deadline_ms: 150, frame_rate_hz: 15}
  - {id: walker, count: 70, gflops: [1, 4], frame_rate_hz: 1, arrivals: poisson, speed_mps: [1, 1.8], modem: wifi}
  - {id: car, count: 20, gflops: [2, 6], deadline_ms: 100, frame_rate_hz: 10, speed_mps: [8, 14]}
