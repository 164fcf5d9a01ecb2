"""Recording a tensor function once, so that repeated calls skip Python, Pyro's handlers and autograd.

`torch.jit` is deprecated, but the graph replayed from Python is several times slower, and `torch.compile` needs a C++
compiler. Where torch no longer has it, the function runs as it is.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from operator import itemgetter
from typing import Any, TypeVar

import pyro
import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_leaves, tree_map

from ppl_doubletree.muting import muted

Outputs = TypeVar("Outputs", bound=tuple[Tensor, ...])
Arguments = Tensor | tuple[Tensor, ...]
_RESHAPES = [f"aten.{name}.default" for name in ("expand", "view", "_unsafe_view", "alias", "detach")]


def compiled(function: Callable[..., Outputs], example: Arguments, other: Arguments) -> Callable[..., Outputs]:
    """The operations that `function` runs on `example`, replayed with no gradient.

    Where they cannot be recorded, as when the function branches on a value, or give another answer at the point
    `other`, this is the function itself.
    """
    example, other = ((given,) if isinstance(given, Tensor) else given for given in (example, other))
    with muted():
        try:
            script = torch.jit.freeze(torch.jit.trace(_graph(function, example), example, check_trace=False).eval())

            def replay(*arguments: Tensor) -> Outputs:
                with torch.inference_mode(), torch.jit.optimized_execution(False):
                    return script(*arguments)

            torch.testing.assert_close(replay(*other), function(*other))
        except Exception:  # a researcher's model can stop the recording in any way, and is then just slower
            return function
    return replay


def each_of(function: Callable[..., Any], *batches: Any) -> Any:
    """A researcher's function of each member of a batch: at once if `torch.vmap` can do that, and otherwise in turn."""
    with pyro.validation_enabled(False), muted(message="There is a performance drop"):
        with suppress(RuntimeError, ValueError):
            return torch.vmap(function)(*batches)
        count = len(tree_leaves(batches)[0])
        found = [function(*tree_map(itemgetter(member), batches)) for member in range(count)]
        return tree_map(lambda *parts: torch.stack(parts), *found)


def _graph(function: Callable[..., Outputs], example: tuple[Tensor, ...]) -> torch.fx.GraphModule:
    """The recorded operations, less the many reshapes that change nothing."""
    module = make_fx(lambda *arguments: function(*arguments))(*example)
    for node in module.graph.nodes:
        if str(node.target) in _RESHAPES and "val" in node.args[0].meta:
            before, after = node.args[0].meta["val"], node.meta["val"]
            if before.shape == after.shape and before.stride() == after.stride():
                node.replace_all_uses_with(node.args[0])
    module.graph.eliminate_dead_code()
    module.recompile()
    return module
