"""Closed-form coordinate ascent: tensors in, tensors out."""
