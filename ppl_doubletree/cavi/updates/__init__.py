"""The mathematics: one module for each factor, and the sweep that takes them in turn."""
