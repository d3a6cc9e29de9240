"""From a scenario to a problem: arrays in SI units."""
