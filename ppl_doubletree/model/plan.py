"""Every choice that a fit makes by the size of its problem. `docs/performance.md` says what each one does."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch

from ppl_doubletree.option_checks import check_kinds, check_names, check_whole

CPU_ELEMENTS = 2**21  # what a CPU's cache holds
_BYTES_AN_ELEMENT = 512  # of a GPU's memory, for the float64 arrays that a sweep holds at once and for its caches
_MANY_ANSWERS = 2**18  # from which arithmetic takes longer than calling torch does
_MANY_DEATHS = 80_000
_MOST_PATTERN_CELLS = 2**19  # patterns of indicators x nodes x causes x sticks, which each sweep would work through


@dataclass(frozen=True)
class Plan:
    """The defaults are those of a small problem on a CPU. `sum_indicators` and `full_factor` change q's family."""

    sum_indicators: bool = False  # the option joint_indicators is honoured
    rough_float32: bool = False  # runs that stop long before its rounding would show are made in float32
    side_by_side: bool = False  # independent runs share the cores. Small ones would wait for Python's lock
    share_parent_bounds: bool = False  # under dependence, deaths whose parents' answers agree share a bound
    fewest_alike: int = 8  # labelled deaths to a row of the design, on average, for those to share a bound
    sample_deaths: int = 0  # a start reads so many labelled deaths and so many unlabelled; 0 is all
    correction_deaths: int = 0  # the same for the intervals' correction, whose error no later sweep mends
    rounds: int = 1  # of a bound and its update, for each pass over the deaths
    chunk_elements: int = CPU_ELEMENTS  # in a chunk's largest array
    cache_elements: int = 8 * CPU_ELEMENTS  # of the floats that are kept between sweeps
    batch_answers: int = 2**21  # beyond which a batch of data sets is no faster than one after another
    profile_pairs: int = 100  # EP under the cut: the pairs of draws of the profiles that the targets are scored under
    rearrange: bool = False  # EP and Gibbs search for the best arrangement of the classes before they start
    dense_parameters: int = 2000  # SVI and NUTS: beyond which no matrix of all pairs of parameters is formed
    full_factor: int = 600  # the most unknowns of a changed prior whose covariance CAVI and EP fit
    tuning_deaths: int = 30_000  # robust: the most labelled deaths that the held-out fits read
    dependence_deaths: int = 50_000  # robust: the most that the dependence and the measure of shift read
    offset_deaths: int = 5000  # robust: the most of a target's deaths that its offsets are learned from

    def __post_init__(self) -> None:
        check_kinds(self)
        for name, value in vars(self).items():
            if not isinstance(getattr(Plan, name), bool):
                may_be_zero = name in ("sample_deaths", "correction_deaths", "cache_elements")
                check_whole(f"The plan's {name}", value, 0 if may_be_zero else 1, 2**62)

    @classmethod
    def by_size(
        cls, labelled: int, deaths: int, symptoms: int, pattern_cells: int | None, device: torch.device, cut: bool
    ) -> Plan:
        """`pattern_cells` is None unless one factor over the indicators is wanted."""
        large, vast, room = labelled * symptoms >= _MANY_ANSWERS, deaths >= _MANY_DEATHS, _working_elements(device)
        return cls(
            sum_indicators=pattern_cells is not None and pattern_cells <= _MOST_PATTERN_CELLS,
            rough_float32=large,
            side_by_side=device.type == "cpu" and deaths * symptoms >= _MANY_ANSWERS,
            share_parent_bounds=large,
            sample_deaths=_MANY_DEATHS // 4 * vast,
            correction_deaths=max(_MANY_DEATHS // 2, deaths // 8) * vast,
            # With very many deaths the logits of rare things go far out, where the bound allows only short steps.
            rounds=16 if vast and (cut or labelled == deaths) else 1,
            profile_pairs=20 if deaths - labelled >= _MANY_DEATHS else cls.profile_pairs,
            rearrange=large and not vast,
            chunk_elements=room,
            cache_elements=8 * room,
        )

    def overridden(self, chosen: Mapping[str, Any]) -> Plan:
        check_names(chosen, Plan, "choice in the plan")
        return replace(self, **chosen)


def _working_elements(device: torch.device) -> int:
    if device.type == "cuda":
        memory = torch.cuda.get_device_properties(device).total_memory
    else:
        memory = torch.mps.recommended_max_memory() if device.type == "mps" else 0
    return max(CPU_ELEMENTS, memory // _BYTES_AN_ELEMENT)
