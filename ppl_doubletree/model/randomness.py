"""Seeded sampling from generators of its own, so that a fit shares no random numbers with its caller or a thread.

A seed gives the draws that `torch.manual_seed` would. Pyro's distributions take no generator, so inside `seeded` each
of torch's random functions is redirected to one. Watching every call costs a few microseconds, so a loop of many small
operations runs under `redirected(False)`, and makes its draws through `from_seed`.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

UNORDERED_DEVICES = ("cuda",)
_DETERMINISTIC_MODE = threading.RLock()  # which belongs to the whole process

# In older versions of torch these take no generator, so each is made by filling a tensor.
_FILLS: dict[Callable[..., Any], str] = {
    torch.rand_like: "uniform_",
    torch.randn_like: "normal_",
    torch.randint_like: "random_",
}
_FUNCTIONS = "rand randn randint randperm normal bernoulli binomial multinomial poisson"
_UNDER_GAMMAS = "_standard_gamma _sample_dirichlet"  # what torch's Gamma, Beta and Dirichlet call
_METHODS = "uniform_ normal_ random_ bernoulli bernoulli_ multinomial exponential_ cauchy_ geometric_ log_normal_"
_RANDOM = {
    *_FILLS,
    *(getattr(torch, name) for name in f"{_FUNCTIONS} {_UNDER_GAMMAS}".split()),
    *(getattr(Tensor, name) for name in _METHODS.split()),
}


class _ThisThread(threading.local):
    generators: dict[str, torch.Generator] | None = None
    redirecting = False


_HERE = _ThisThread()


def generator(device: torch.device) -> torch.Generator | None:
    """The generator that `seeded` has made for this kind of device, if any."""
    return (_HERE.generators or {}).get(device.type)


def from_seed(function: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
    """Call one of torch's random functions with the generator of `seeded`. Outside that, it has torch's own."""
    if function in _FILLS:
        like, *bounds = args
        named = [kwargs.pop(name) for name in ("low", "high") if name in kwargs]
        source, needs_gradient = kwargs.pop("generator", None), kwargs.pop("requires_grad", False)
        fill = getattr(Tensor, _FILLS[function])
        filled = from_seed(fill, torch.empty_like(like, **kwargs), *bounds, *named, generator=source)
        return filled.requires_grad_(needs_gradient)
    if kwargs.get("generator") is None:
        like = next((each for each in (*args, *kwargs.values()) if isinstance(each, Tensor)), None)
        device = kwargs.get("device") or (torch.get_default_device() if like is None else like.device)
        kwargs["generator"] = generator(torch.device(device))
    return function(*args, **kwargs)


class _Redirection(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return from_seed(function, *args, **kwargs or {}) if function in _RANDOM else function(*args, **kwargs or {})

    def switch(self, on: bool) -> None:
        if on != _HERE.redirecting:
            self.__enter__() if on else self.__exit__(None, None, None)
            _HERE.redirecting = on


@contextmanager
def redirected(on: bool = True) -> Iterator[None]:
    """Whether torch's random functions, when they are called directly, use the generators of `seeded`."""
    mode, before = _Redirection(), _HERE.redirecting
    mode.switch(on)
    try:
        yield
    finally:
        mode.switch(before)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Give this thread new generators for the CPU and for `device`.

    A gradient of any Pyro model may sum in a new order each time on CUDA, so there torch's deterministic mode is on.
    """
    with ExitStack() as stack:
        stack.callback(setattr, _HERE, "generators", _HERE.generators)
        _HERE.generators = {d.type: torch.Generator(d).manual_seed(seed) for d in (torch.device("cpu"), device)}
        if device.type in UNORDERED_DEVICES:
            stack.enter_context(_DETERMINISTIC_MODE)
            if not torch.are_deterministic_algorithms_enabled():
                lenient = torch.is_deterministic_algorithms_warn_only_enabled()
                stack.callback(torch.use_deterministic_algorithms, False, warn_only=lenient)
                torch.use_deterministic_algorithms(True, warn_only=True)  # a user's operation may have no such form
        stack.enter_context(redirected())
        yield
