"""A folder with all that a device needs to run a model's heads without torch. Only `writing` imports torch."""
