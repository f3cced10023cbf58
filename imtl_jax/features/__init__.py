"""From fitted layers and images to one feature vector a subject. Pure JAX."""
