import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
import torch

from ppl_doubletree import DoubleTree, InputError
from ppl_doubletree.options import PRESETS, Options
from ppl_doubletree.settings import Settings


def test_a_preset_is_only_a_set_of_options():
    paper, two_stage = Options.from_preset("paper"), Options.from_preset("two-stage")
    assert (paper.cut, paper.joint, two_stage.cut) == (False, False, True)
    assert asdict(Options.from_preset("paper", **PRESETS["two-stage"])) == asdict(two_stage) | {"preset": "paper"}


def test_none_means_not_given_but_false_overrides():
    assert Options.from_preset("two-stage", cut=None, n_classes=None) == Options.from_preset("two-stage")
    assert not Options.from_preset("two-stage", cut=False).cut


@pytest.mark.parametrize("n_classes", ["sparse", {"a": 3}])
def test_uneven_classes_bring_the_joint_factor(n_classes):
    assert Options.from_preset("paper", n_classes=n_classes).joint
    with pytest.raises(InputError, match="joint"):
        Options.from_preset("paper", n_classes=n_classes, joint=False)


def test_numpy_pandas_and_torch_values_become_plain_and_survive_json():
    options = Options.from_preset(
        "paper",
        n_classes=pd.Series({"a": 3, "b": 1}),
        max_classes=np.int64(3),
        slab_prior=np.array([1.0, 2.0]),
        domain_groups=[np.array(["x", "y"])],
        cut=np.True_,
        covariates="age",
    )
    assert (options.covariates, options.n_classes) == (("age",), {"a": 3, "b": 1})
    assert Options(**json.loads(json.dumps(asdict(options)))) == options
    settings = Settings.choose(seed=np.uint32(7), dtype=torch.float32, device=torch.device("cpu"))
    assert Settings(**json.loads(json.dumps(asdict(settings)))) == Settings(seed=7, dtype="float32")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("preset", "fast"),
        ("classes", 2),
        *(("n_classes", value) for value in (0, 21, 2.5, True, "2", [1, 2], {"a": 0}, {"a": "auto"})),
        ("max_classes", 0),
        ("pooling", "partial"),
        ("symptom_effects", True),
        ("dependence", -1),
        ("dependence", True),
        *(("csmf_prior", value) for value in (0, -1, np.nan, np.inf, "1", {"a": 0}, {"d": {"a": -1}})),
        ("slab_prior", (1, 0)),
        ("stick_variance", 0),
        ("profile_variance", {"root": -1}),
        ("effect_variance", np.nan),
    ],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(InputError, match=name):
        DoubleTree(**{"preset": "paper", name: value})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((name, "no") for name in ("cut", "joint", "weight_effects", "reporting_offsets")),
        ("slab_indicators", {"north": "off"}),
        ("slab_indicators", {"north": 0.2}),
        ("slab_indicators", ["north"]),
        ("stick_variance", [1.0, 2.0]),
        ("profile_variance", {"root": [1.0, 2.0]}),
        ("covariates", ["age", "age"]),
    ],
)
def test_an_option_of_the_wrong_kind_is_not_misread(name, value):
    with pytest.raises(InputError, match=name):
        DoubleTree(preset="paper", **{name: value})


@pytest.mark.parametrize("other", [{"pooling": "none"}, {"slab_indicators": {"north": True}}])
def test_groups_exclude_other_ways_of_pooling(other):
    with pytest.raises(InputError, match="domain_groups fixes every slab indicator"):
        DoubleTree(preset="paper", domain_groups=[["a", "b"]], **other)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("method", "hmc"),
        ("dtype", "float16"),
        ("guide", "flow"),
        ("seed", -1),
        ("seed", 2**32),
        ("tolerance", 0),
        ("restarts", 0),
        ("max_sweeps", 1.5),
        ("iterations", 5),
        ("accelerate", "no"),
        ("correct_intervals", "false"),
    ],
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(InputError, match=name):
        Settings.choose(**{name: value})
