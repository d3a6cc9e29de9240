# The ERA paper's network. These are also the defaults; docs/scenarios.md says which the paper states.
format: 1
seed: 0
radio:
  aps: 5
  subchannels: 250
  uplink_mhz: 10
  downlink_mhz: 10
  users_per_subchannel: 3
users:
  - count: 1250
    model: vgg16
