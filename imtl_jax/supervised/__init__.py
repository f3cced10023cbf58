"""The three response-aware variants, trained with optax. Pure JAX."""
