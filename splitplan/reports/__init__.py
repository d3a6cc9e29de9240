"""Results as text, tables, plots and pages. Nothing here prints.

May import `runtime` and what that may.
"""
