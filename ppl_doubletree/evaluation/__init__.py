"""Metrics, held-out domains and baselines."""
