"""Flow matching, for noisy readings on some links. Start with `estimator`."""
