"""Scoring a model by hiding each labelled domain in turn."""
