# Close cells with nearly every place taken, so interference decides.
format: 1
seed: 2
radio: {aps: 6, subchannels: 16, uplink_mhz: 1.6, downlink_mhz: 1.6, ap_spacing_m: 150}
users:
  - {count: 270, model: ../../data/untimed/vgg16.json}
