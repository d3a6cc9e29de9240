"""HTTP between the two: the names that both ends use, and the device's connections. No torch."""
