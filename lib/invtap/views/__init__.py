"""Plots, maps and the report."""
