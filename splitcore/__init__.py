"""What the profiler and the optimizer share: errors, file reading and writing, and the profile's schema.

Nothing here imports torch or another package of ours.
"""

import os

# onnxruntime reads this when it is imported, whether by us, by torch or by a user's model.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
