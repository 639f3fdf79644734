"""The paper's estimator, for complete flows. Start with `qp`, the problem as printed."""
