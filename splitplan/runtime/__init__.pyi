from .bundles.reading import Bundle as Bundle
from .bundles.writing import write_bundle as write_bundle
from .client import Answer as Answer
from .client import Client as Client
from .client import NoAnswer as NoAnswer
from .server import serve as serve
