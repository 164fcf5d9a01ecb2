"""Invented deaths, drawn from the model."""
