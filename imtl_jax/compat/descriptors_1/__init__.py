"""The descriptors of release 1. Only models that were stored with it use them."""
