"""From a model's name or file, and a checkpoint, to a module with example inputs.

May import `splitting` and what that may.
"""

from splitcore.moved import keep_old_names

keep_old_names(__name__)
