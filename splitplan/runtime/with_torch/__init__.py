"""What needs the traced model itself: its halves on a device, its fingerprint, and writing its bundle."""
