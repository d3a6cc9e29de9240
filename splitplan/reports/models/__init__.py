"""About one model on one device: its profile, the advice for it, and its runs."""
