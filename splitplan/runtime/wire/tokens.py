"""The secret that a server and its devices share."""

import os

from splitcore.errors import InputError

VARIABLE = "SPLITPLAN_TOKEN"


def shared_token(given: str | None) -> str:
    """The given one, or else the environment's. A blank one counts as none, which is ""."""
    token = (given or "").strip() or os.environ.get(VARIABLE, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError("the token should be printable ASCII")
    return token
