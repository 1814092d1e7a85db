"""What the package keeps between calls."""

from l1jax._compile.programs import release_programs
from l1jax._compile.transfer import release_spares


def clear_caches() -> None:
    """Release the compiled programs and spare buffers. Both are bounded, so few need this."""
    release_programs()
    release_spares()
