"""li-gd-plus: a greedy start, then simulated annealing on the exact, discrete cost. Begin at `schedule`."""
