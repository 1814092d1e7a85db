"""What the package keeps between calls."""

from l1jax._compile.programs import release_programs
from l1jax._linalg.elimination import release_plans


def clear_caches() -> None:
    """Release the compiled programs and the plans. Both are bounded, so few need this."""
    release_programs()
    release_plans()
