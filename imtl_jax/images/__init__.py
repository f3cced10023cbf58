"""`Images`, where they come from, and how they are masked, resampled, cut and checked. No JAX."""
