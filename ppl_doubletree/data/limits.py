"""The largest problems that the package accepts."""

from ppl_doubletree.errors import InputError

MAX_MEMORY_BYTES = 64 * 2**30


def check_memory(estimate: float, remedy: str) -> None:
    """Refuse a fit whose estimated memory, in bytes, is past the limit."""
    if estimate > MAX_MEMORY_BYTES:
        raise InputError(f"This needs about {estimate / 2**30:,.0f} GB of memory, which is too much. {remedy}")
