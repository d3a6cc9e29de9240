"""From flags to what the commands work on. These load NumPy or torch, so commands import them late."""
