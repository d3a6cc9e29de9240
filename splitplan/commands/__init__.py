"""One module for each subcommand: its flags, and the calls that it comes to.

May import any package, but inside its function, so that `--help` loads no NumPy or torch.
"""
