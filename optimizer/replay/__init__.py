"""The network over time: arrivals, mobility and fading, and the queues that requests pass under a plan."""
