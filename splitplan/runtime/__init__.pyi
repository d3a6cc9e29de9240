from .bundles.reading import Bundle as Bundle
from .device_side.answers import Answer as Answer
from .device_side.answers import NoAnswer as NoAnswer
from .device_side.client import Client as Client
from .device_side.streaming import Frame as Frame
from .device_side.timing_batches import time_batches as time_batches
from .server_side.listening import serve as serve
from .with_torch.bundle_writing import write_bundle as write_bundle
