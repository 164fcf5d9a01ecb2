import numpy as np
import pytest

import ppl_doubletree as dt

DOMAINS = dt.Tree.from_edges(
    [
        ("root", "east"),
        ("root", "north"),
        ("root", "south"),
        *[(side, f"{side}{n}") for side in ("north", "south") for n in "12"],
    ]
)
CAUSES = dt.Tree.star("abc")


def groups_found(seed, shift):
    first = np.random.default_rng(seed).choice([0.1, 0.9], (3, 12))
    sticks = np.array([shift * leaf.startswith("north") - shift / 2 for leaf in DOMAINS.leaves])[:, None]
    truth = {"profile": np.stack([first, 1 - first], 1), "stick_logit": sticks, "csmf": np.full(3, 1 / 3)}
    deaths = dt.simulate(seed, domain_tree=DOMAINS, cause_tree=CAUSES, symptoms=12, n_deaths=600, truth=truth).deaths
    return dt.DoubleTree(DOMAINS, CAUSES, preset="paper").fit(deaths).domain_groups().to_numpy().tolist()


@pytest.mark.parametrize(("shift", "expected"), [(0, [1, 1, 1, 1, 1]), (3, [1, 2, 2, 1, 1])])
def test_most_causes_get_the_true_groups_of_domains(shift, expected):
    found = [row for seed in range(3) for row in groups_found(seed, shift)]
    assert found.count(expected) >= 7, found
