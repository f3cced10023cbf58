"""Descriptors: what a subject's image holds, wherever in the image it lies."""

import functools

from imtl_jax.compat import moved

__getattr__ = functools.partial(moved.find, __name__)
