"""The layer that the preset "robust" puts on a two-stage fit. `docs/robust.md` defines it."""
