"""The Fit, its storage and its exports. Nothing here imports torch."""
