"""One module for each subcommand: its flags, and the calls that it comes to. `options` has the flags that they share.

May import any package, but inside its function, so that `--help` loads no NumPy or torch.
"""
