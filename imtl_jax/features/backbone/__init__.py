"""A pretrained network's pooled depths."""
