# Each AP has fewer edge units than users, and more units give less than in proportion.
format: 1
seed: 3
radio: {aps: 3, subchannels: 40, uplink_mhz: 3, downlink_mhz: 3}
edge: {units_per_ap: 45, speedup_exponent: 0.7}
users:
  - {count: 90, model: ../../data/untimed/vgg16.json}
  - {count: 60, model: ../../data/untimed/nin.json}
