"""Real models, loaded and profiled once for all the tests that only read them."""

from functools import cache

import profiler


@cache
def profiled(name):
    subject = profiler.load_model(name)
    return subject, profiler.profile(subject.model, subject.example, timing=False)
