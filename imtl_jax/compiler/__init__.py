"""JAX's compiler behind one decorator, `program`, and the disk cache of what it compiles."""
