"""The application: command line, reports, and the device and server runtime."""

from splitcore.moved import keep_old_names

__version__ = "0.1.0"

keep_old_names(__name__)
