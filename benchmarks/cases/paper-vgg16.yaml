# The paper's network: the one that `make optimize` plans.
format: 1
users:
  - {count: 1250, model: ../../data/untimed/vgg16.json}
