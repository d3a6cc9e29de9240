"""The application: command line, reports, and the device and server runtime."""

__version__ = "0.1.0"
