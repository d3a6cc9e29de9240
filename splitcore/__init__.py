"""What the profiler and the optimizer share: errors, file reading and writing, and the profile's schema.

Nothing here imports torch or another package of ours.
"""

from splitcore.moved import keep_old_names

keep_old_names(__name__)
