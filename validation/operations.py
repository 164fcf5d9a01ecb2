"""Which of torch's operations a piece of work runs, and how often it would wait for a device."""

from collections import Counter
from functools import cache

import torch
from torch import DispatchKey
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _pop_mode, _push_mode

# These return a Python value, or a tensor whose size depends on the values.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "bincount", "_linalg_check_errors"}
_COMPOSITE = DispatchKey.CompositeImplicitAutograd
_NO_KERNEL = {"_unsafe_view", "empty", "new_empty", "empty_like", "empty_strided"}


@cache
def _is_composite(function):
    return function.has_kernel_for_dispatch_key(_COMPOSITE) and not function.has_kernel_for_dispatch_key(
        DispatchKey.CPU
    )


class Operations(TorchDispatchMode):
    """Counts the calling thread's operations, with composite ones taken apart, as a back end would get them."""

    def __init__(self):
        super().__init__()
        self.counts, self.waits = Counter(), 0

    @classmethod
    def _should_skip_dynamo(cls):  # nothing is compiled here, and guarding against it takes most of the time
        return False

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if _is_composite(function):
            _push_mode(self)
            try:
                return function._op_dk(_COMPOSITE, *args, **kwargs or {})
            finally:
                _pop_mode()
        name = function.overloadpacket.__name__
        masked = name in ("index", "index_put_") and any(own is not None and own.dtype == torch.bool for own in args[1])
        self.counts[function] += 1
        self.waits += masked or name in _WAITING
        return function(*args, **kwargs or {})

    @property
    def names(self):
        return {function.overloadpacket.__name__ for function in self.counts}

    @property
    def kernels(self):
        """All but the views and the bare allocations."""
        return sum(
            n for own, n in self.counts.items() if not (own.is_view or own.overloadpacket.__name__ in _NO_KERNEL)
        )


class Copies(TorchFunctionMode):
    """Counts the copies to the host, which on a CPU run no operation."""

    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += function in (torch.Tensor.cpu, torch.Tensor.tolist)
        return function(*args, **kwargs or {})
