"""What the package keeps between calls."""

from l1jax._compile.programs import release_programs
from l1jax._compile.transfer import release_spares
from l1jax._linalg.elimination import release_plans


def clear_caches() -> None:
    """Release the compiled programs, spare buffers and plans. All are bounded, so few need this."""
    release_programs()
    release_spares()
    release_plans()
