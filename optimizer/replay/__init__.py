"""The replay, a simulation over time: arrivals, mobility, fading and queues. Begin at `network`."""
