from .client import Answer as Answer
from .client import Client as Client
from .server import serve as serve
