"""What the package keeps between calls."""

from l1jax._programs import release_programs
from l1jax._transfer import release_spares


def clear_caches() -> None:
    """Release the compiled programs and spare buffers. Both are bounded, so few need this."""
    release_programs()
    release_spares()
