"""The largest problems that the package accepts."""

from ppl_doubletree.data.memory import allowances
from ppl_doubletree.errors import InputError

MAX_MEMORY_BYTES = 64 * 2**30
LIMITS = {
    "deaths": 10_000_000,
    "symptoms": 10_000,
    "causes": 1_000,
    "domains": 2_000,
    "tree nodes": 10_000,
    "edges from the root to a leaf": 200,
}
_REMEDIES = {
    "deaths": "Fit on a sample, and give the rest to `predict` in parts.",
    "symptoms": "Check that each row is a death and each column a symptom.",
    "causes": "Check that the cause column holds causes (--cause-column), or merge rare ones.",
    "domains": "Check that the domain column holds sites (--domain-column), or merge small ones.",
    "tree nodes": "Check that this is a tree of domains or causes.",
    "edges from the root to a leaf": "Merge some of the tree's inner nodes.",
}


def check_count(what: str, count: int, source: str = "") -> None:
    """Refuse more of `what`, a key of `LIMITS`, than the package accepts."""
    if count > LIMITS[what]:
        raise InputError(
            f"{source or 'The input'} has at least {count:,} {what}, and the limit is {LIMITS[what]:,}. "
            f"{_REMEDIES[what]}"
        )


def check_memory(estimate: float, remedy: str) -> None:
    """Refuse work whose estimated memory, in bytes, is past the limit or past what this process may take."""
    room, bound = min([(MAX_MEMORY_BYTES, "the limit is"), *allowances()])
    if estimate > room:
        raise InputError(f"This needs about {_size(estimate)} of memory, and {bound} {_size(room)}. {remedy}")


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GB" if count >= 2**30 else f"{count / 2**20:,.0f} MB"
