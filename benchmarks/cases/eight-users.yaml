# Small enough that every user's choice shows in the cost.
format: 1
seed: 1
radio: {aps: 2, subchannels: 3, uplink_mhz: 0.18, downlink_mhz: 0.18, users_per_subchannel: 2, ap_spacing_m: 150}
users:
  - {count: 5, model: ../../data/untimed/vgg16.json}
  - {count: 3, model: ../../data/untimed/nin.json, deadline_ms: [80, 160]}
