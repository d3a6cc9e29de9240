"""The server's public name, apart from the client's because it needs aiohttp."""

from splitplan.server.listener import serve

__all__ = ["serve"]
