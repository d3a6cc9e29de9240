"""The client's public names. They pass through here because lazy_loader follows only imports within a package."""

from splitplan.client.batch_timing import time_batches
from splitplan.client.client import Client
from splitplan.client.fallback import Answer, NoAnswer
from splitplan.client.pipeline import Frame

__all__ = ["Answer", "Client", "Frame", "NoAnswer", "time_batches"]
