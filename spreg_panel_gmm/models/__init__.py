"""The public classes: a signature, a docstring and a call."""
