"""What the profiler and the optimizer share: errors, file reading and writing, and the profile's schema.

Nothing here imports torch or another package of ours.
"""

import os

from splitcore.moved import keep_old_names

# onnxruntime reads this when it is imported, whether by us, by torch or by a user's model.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

keep_old_names(__name__)
