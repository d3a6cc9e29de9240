"""About a network of users: plans, simulations and sweeps."""
