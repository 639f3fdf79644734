"""Regression of time on load, where each time has a count. Start with `estimator`."""
