"""A folder with all that a device needs to run a model's heads without torch. `with_torch` writes it."""

from splitcore.moved import keep_old_names

keep_old_names(__name__)
