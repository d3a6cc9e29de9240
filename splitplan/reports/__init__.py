"""Results as tables, plots and pages. The terminal and the pages show the same tables.

May import `runtime` and what that may.
"""

from splitcore.moved import keep_old_names

keep_old_names(__name__)
