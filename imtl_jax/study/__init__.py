"""`Study`: images with all that is known of them, from files or from a caller's arrays. No JAX."""
