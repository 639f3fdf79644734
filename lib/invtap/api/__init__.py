"""The public functions: the only place where paths and options become model objects."""
