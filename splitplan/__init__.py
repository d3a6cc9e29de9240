"""The application: command line, reports, and the device and server runtime."""
