"""Per-pixel features, in pure JAX."""
