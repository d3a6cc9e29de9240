"""What the profiler and the optimizer share: errors, file reading and writing, and the profile's schema.

Nothing here imports torch or another package of ours.
"""
