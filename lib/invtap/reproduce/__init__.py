"""What the notebooks share. These modules follow the notebooks and are not public API."""
