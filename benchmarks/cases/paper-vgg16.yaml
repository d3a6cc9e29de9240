# The paper's network: the one that `make optimize` plans.
format: 1
users:
  - {count: 1250, model: profiles/vgg16.json}
