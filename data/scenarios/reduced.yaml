# The paper's network with 8% of its users, subchannels and bandwidth: the same load on each 40 kHz subchannel.
format: 1
radio:
  subchannels: 20
  uplink_mhz: 0.8
  downlink_mhz: 0.8
users:
  - count: 100
    model: vgg16
