"""What running a model shows: its times, its speed-up over threads, and fvcore's second count.

May import `splitting` and what that may.
"""
