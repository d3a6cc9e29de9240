"""The device's end of a split. It needs no torch."""
