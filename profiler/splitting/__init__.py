"""The two halves at a cut, as modules or as files.

May import `graph` and what that may.
"""

from splitcore.moved import keep_old_names

keep_old_names(__name__)
