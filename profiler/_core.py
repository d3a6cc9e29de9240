"""splitcore's public names. They pass through here because lazy_loader takes only a package's own modules."""

from splitcore.errors import InputError, InputWarning
from splitcore.profile import Profile

__all__ = ["InputError", "InputWarning", "Profile"]
