"""A pretrained network's pooled depths, as pure functions of its weights."""
