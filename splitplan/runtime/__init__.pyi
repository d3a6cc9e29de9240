from ._client import Answer as Answer
from ._client import Client as Client
from ._client import Frame as Frame
from ._client import NoAnswer as NoAnswer
from ._client import time_batches as time_batches
from ._server import serve as serve
from .bundle import Bundle as Bundle
from .bundle_writer import write_bundle as write_bundle
