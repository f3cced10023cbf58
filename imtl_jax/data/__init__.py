"""Image readers, label tables, tiling and the simulators. No JAX."""
