# A made-up town centre: sites by latitude and longitude, a 5G radio that drifts, a cloud, and trained models.
format: 1
radio:
  sites:
    - {name: Station, latitude: 47.3779, longitude: 8.5403, units: 24}
    - {name: Bridge, latitude: 47.3769, longitude: 8.5429}
    - {name: Market, latitude: 47.3757, longitude: 8.5398}
    - {name: Park, latitude: 47.3795, longitude: 8.5425, units: 0}
    - {name: Campus, latitude: 47.3765, longitude: 8.5462, unit_gflops: 20}
  path_loss: umi
  association: optimize
  subchannels: 100
  uplink_mhz: 3
  downlink_mhz: 3
  max_bits_per_hz: 7.4063
  snr_gap_db: 2
  sic_residual: 0.01
edge: {units_per_ap: 40, rtt_ms: 4}
cloud: {unit_gflops: 40, rtt_ms: 45, backhaul_mbps: 100}
uncertainty: {fading_correlation: 0.97, compute_spread: 0.1}
defaults: {model: ../trained/vgg16.json, max_accuracy_drop: 0.01}
users:
  - {id: phone, count: 120, gflops: [1, 4]}
  - {id: camera, count: 50, model: ../trained/nin.json, gflops: [0.3, 1], deadline_ms: [80, 200]}
  - {id: doorbell, count: 30, model: ../trained/nin.json, gflops: [1, 2], deadline_ms: 500}
