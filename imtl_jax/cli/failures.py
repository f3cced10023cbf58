"""Tells bad input from our own faults, and says which versions are running."""

import dis
import platform

from imtl_jax import __version__

TRACEBACK_VARIABLE = "IMTL_TRACEBACK"
_LIBRARIES = ("JAX", "jaxlib", "NumPy", "SciPy", "scikit-learn")


def versions() -> str:
    """Such as "imtl 0.3.0, Python 3.11.7, JAX 0.10.2, ...". None of the libraries is imported."""
    from importlib import metadata  # Slow to import, and most commands never need it.

    found = [f"imtl {__version__}", f"Python {platform.python_version()}"]
    for name in _LIBRARIES:
        try:
            found.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            found.append(f"no {name}")
    return ", ".join(found)


def is_bad_input(error: BaseException) -> bool:
    """Whether the system refused a file, or a `raise` statement of ours refused the input.

    JAX and NumPy raise ValueError too, for mistakes that are ours. Those begin in their code, or
    in ours at an instruction other than a `raise`.
    """
    if isinstance(error, OSError):
        return True
    if not isinstance(error, ValueError | ImportError) or (origin := error.__traceback__) is None:
        return False
    while origin.tb_next is not None:
        origin = origin.tb_next
    frame = origin.tb_frame
    ours = frame.f_globals.get("__name__", "").startswith("imtl_jax.")
    return ours and dis.opname[frame.f_code.co_code[origin.tb_lasti]] == "RAISE_VARARGS"


def our_fault(error: BaseException) -> str:
    """What to tell a user of an error that is not `is_bad_input`."""
    cause = str(error).strip().partition("\n")[0][:300]
    return (
        f"this is a fault in imtl, not in your input ({type(error).__name__}: {cause}). Please "
        f"report it with these versions: {versions()}. To see the traceback, run the command "
        f"again with {TRACEBACK_VARIABLE}=1"
    )
