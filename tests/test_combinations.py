"""Every pair of choices works or is refused by name, as the table in `combinations` says."""

import random
from dataclasses import fields
from functools import cache
from itertools import combinations as pairs_of
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest

import ppl_doubletree as dt
from examples.missingness import Missingness
from ppl_doubletree import combinations
from ppl_doubletree.combinations import CHOICES, METHODS, READ_BY, REFUSALS
from ppl_doubletree.options import Options
from ppl_doubletree.settings import Settings
from tests.changed_models import one_scale
from tests.helpers import assert_close, make_deaths, quiet_fit

DOMAINS = dt.Tree.star(["d0", "d1"])
CAUSES = dt.Tree.from_edges([("any", "ab"), ("ab", "a"), ("ab", "b"), ("any", "c")])
BRIEF = {"restarts": 1, "max_sweeps": 3, "draws": 4}
BRIEF_BY_METHOD = {
    "gibbs": {"chains": 1, "warmup": 3, "thin": 1},
    "svi": {"steps": 3},
    "nuts": {"chains": 1, "warmup": 2, "max_tree_depth": 1},
}


def changed_model(spec, observations):
    return dt.generative_model(spec, observations, priors={"csmf": dist.Dirichlet(2 * spec.csmf_prior)})


def changed_term(spec, observations):
    return dt.generative_model(spec, observations, priors={"unanswered": dist.Beta(spec.csmf_prior.new_ones(()), 2)})


def changed_counts(spec, observations):
    prior = dist.Categorical(spec.csmf_prior.new_ones(spec.n_classes))
    return dt.generative_model(spec, observations, priors={"extra_classes": prior})


def rebuilt_offsets(spec, observations):
    offsets = pyro.sample("by_domain", dist.Normal(spec.csmf_prior.new_zeros(2, spec.n_symptoms), 1).to_event())
    return pyro.poutine.condition(dt.generative_model, {"reporting_offset": offsets})(spec, observations)


REBUILT, TIED = "a pyro_model that rebuilds an effect", "a pyro_model that ties the cut's stages"
TABLE = {"a": {"s0000": "A", "s0001": 0.9}, "b": {"s0000": "B", "s0001": 0.5}, "c": {"s0000": "A+", "s0002": 0.1}}
TERM, NO_LABELS = "a pyro_model that changes a term", "no labelled deaths"
STARTED = "a start beside a pyro_model's prior on K"

# How each choice is made: by options, by settings, or by the deaths.
OPTIONS = {
    **{name: {name: True} for name in (*combinations.TUNING, "joint", "joint_indicators", "reporting_offsets")},
    "joint=False": {"joint": False},
    "conditional=False": {"conditional": False},
    "narratives": {},
    "cut": {"cut": True},
    "the cut of unlabelled deaths": {"cut": True},
    "n_classes=auto": {"n_classes": "auto", "max_classes": 2},
    "n_classes=sparse": {"n_classes": "sparse", "class_count_prior": [0.6, 0.4]},
    "n_classes by cause": {"n_classes": {"a": 1}},
    "pooling": {"pooling": "none"},
    "domain_groups": {"domain_groups": [["d0", "d1"]]},
    "slab_indicators": {"slab_indicators": {"d0": True}},
    "covariates": {"covariates": ["sex"]},
    "max_classes": {"max_classes": 2},
    "symptom_effects": {"symptom_effects": "tree"},
    "weight_effects=False": {"weight_effects": False},
    "effect_variance": {"effect_variance": 0.5},
    "strata": {"strata": ["sex"]},
    "dependence": {"dependence": "all"},
    "rule_out": {"rule_out": "a:sex=m"},
    "weight_column": {"weight_column": "age"},
    "selected labels": {"labelled": "selected"},
    "pyro_model": {"pyro_model": changed_model},
    "pyro_model under SVI": {"pyro_model": changed_model},
    "likelihoods": {"likelihoods": [Missingness()]},
    TERM: {"pyro_model": changed_term, "likelihoods": [Missingness()]},
    REBUILT: {"pyro_model": rebuilt_offsets, "reporting_offsets": True},
    STARTED: {"pyro_model": changed_counts, "n_classes": "sparse", "max_classes": 2},
    TIED: {"pyro_model": one_scale, "cut": True},
    "profile_prior": {"profile_prior": TABLE},
    NO_LABELS: {"profile_prior": TABLE},
    "profile_variance": {"profile_variance": 1.5},
}
SETTINGS = {
    **{f"method={name}": {"method": name} for name in METHODS},
    **{name: {name: 2} for name in ("chains", "warmup", "max_tree_depth", "steps", "thin", "inner_steps")},
    "target_accept": {"target_accept": 0.7},
    "guide": {"guide": "low-rank"},
    "a Gaussian guide": {"guide": "low-rank", "method": "svi"},
    "pyro_model under SVI": {"method": "svi"},
    "variance_prior": {"variance_prior": (2, 1)},
    "accelerate": {"accelerate": True},
    "correct_intervals": {"correct_intervals": True},
    "compile": {"compile": True},
    "plan": {"plan": {"chunk_elements": 1000, "rough_float32": True}},
    "checkpoint": {"checkpoint": "progress.pt"},
}
GROUPS = "labels that are groups of causes"


def arguments(choices):
    """The options and the settings that make these choices, or None if two give one argument different values."""
    found = [{}, {}]
    for merged, examples in zip(found, (OPTIONS, SETTINGS), strict=True):
        for choice in choices:
            for name, value in examples.get(choice, {}).items():
                if merged.setdefault(name, value) != value:
                    return None
    if "narratives" in choices:
        found[0].setdefault("conditional", True)
    return found


def is_allowed(choices):
    if (given := arguments(choices)) is None:
        return False
    try:
        settings = Settings.choose(**{name: value for name, value in given[1].items() if name != "checkpoint"})
        about = {"unlabelled": True, "groups": GROUPS in choices, "checkpoint": "checkpoint" in choices}
        about |= {"changed_term": bool({TERM, REBUILT} & {*choices}), "labelled_deaths": NO_LABELS not in choices}
        about |= {"rebuilt_effect": REBUILT in choices, "tied_stages": TIED in choices}
        about |= {"narratives": "narratives" in choices, "started_count_prior": STARTED in choices}
        dt.DoubleTree(preset="paper", **given[0]).check_method(settings, **about)
    except dt.InputError:
        return False
    return True


def fitted(choices):
    options, settings = arguments(choices)
    deaths = make_deaths(48, 3, follow_ups=1, hide=(), domains=DOMAINS.leaves)
    frame = deaths.to_frame().astype({"cause": object})
    frame.loc[(frame.cause == "a") & (frame.sex == "m"), "cause"] = "b"
    frame.loc[frame.index if NO_LABELS in choices else frame.index[:32:2], "cause"] = None
    if GROUPS in choices:
        frame.loc[frame.index[:4:2], "cause"] = "ab"
    model = dt.DoubleTree(DOMAINS, CAUSES, preset="paper", **{"labelled": "random"} | options)
    text = {"told": [f"it was like {cause}" for cause in deaths.causes]} if "narratives" in choices else {}
    deaths = model.resolve_labels(dt.Deaths.from_frame(frame.assign(**text), covariates=["age", "sex"], text=[*text]))
    if STARTED in choices:
        settings["start"] = quiet_fit(model, deaths, **BRIEF)
    return quiet_fit(model, deaths, **BRIEF | BRIEF_BY_METHOD.get(settings.get("method"), {}) | settings), deaths


def with_a_method(pair):
    """The pair and the first method that takes it. A setting is tried with a method that reads it, if there is one."""
    readers = [method for choice in pair for method in READ_BY.get(choice, ())]
    for method in (*readers, *(f"method={name}" for name in METHODS)):
        if is_allowed(choices := {*pair, method}):
            return choices
    return None


@cache
def covering_sets(seed=0):
    """Few sets of choices that between them hold every pair that is allowed."""
    generator, sets = random.Random(seed), []
    left = {pair: choices for pair in pairs_of(sorted(CHOICES), 2) if (choices := with_a_method(pair))}
    while left:
        chosen = left[generator.choice(sorted(left))]
        for pair in generator.sample(sorted(left), len(left)):
            if not left[pair] <= chosen and is_allowed(chosen | left[pair]):
                chosen = chosen | left[pair]
        left = {pair: choices for pair, choices in left.items() if not set(pair) <= chosen}
        sets.append(sorted(chosen))
    return sets


@pytest.fixture(autouse=True)
def in_a_scratch_folder_and_with_no_compiler(tmp_path, monkeypatch, rough_whitening):
    from ppl_doubletree.cavi.schedule import loop
    from ppl_doubletree.model import devices

    monkeypatch.setattr(devices, "has_recent_torch", lambda: True)
    from ppl_doubletree.sampling.whitening import Whitened

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Whitened, "_curvature", lambda _, point: point.new_ones(len(point)).diag())  # reads no option
    monkeypatch.setattr(loop, "compiled_sweep", lambda: loop.sweep)  # tests/cavi/test_compiling.py holds the graph


def test_each_choice_has_an_example_and_each_refusal_names_choices():
    assert {*OPTIONS, *SETTINGS, GROUPS} == set(CHOICES)
    assert {name for refusal in REFUSALS for name in (*refusal.these, *refusal.those)} <= set(CHOICES)


@pytest.mark.filterwarnings("ignore::ppl_doubletree.FitWarning")
@pytest.mark.parametrize("part", [0, 1, *(pytest.param(part, marks=pytest.mark.slow) for part in (2, 3))])
def test_every_pair_that_is_not_refused_fits_saves_and_predicts(part):
    for choices in covering_sets()[part::4]:
        print(choices)
        Path("progress.pt").unlink(missing_ok=True)
        fit, deaths = fitted(choices)
        fit.save("fit.nc")
        assert dt.load("fit.nc") == fit
        predicted = fit.predict(deaths.take(~deaths.labelled))
        for result in (fit, predicted):
            assert np.isfinite(result.csmf()[["mean", "sd", "lower", "upper"]].to_numpy()).all()
            assert_close(result.csmf().groupby("domain")["mean"].sum(), [1, 1], 1e-5)
            assert_close(result.probabilities().sum(axis=1), np.ones((~deaths.labelled).sum()), 1e-5)
            men = deaths.ids[(deaths.covariates.sex == "m") & ~deaths.labelled]
            assert (result.probabilities().a[men].max() < 1e-12) == ("rule_out" in choices)


@pytest.mark.parametrize("refusal", REFUSALS, ids=lambda refusal: f"{refusal.these[0]} and {refusal.those[0]}")
def test_a_refused_pair_is_refused_by_name(refusal, monkeypatch):
    monkeypatch.setattr(combinations, "REFUSALS", [refusal])
    for first in refusal.these:
        for second in refusal.those:
            with pytest.raises(dt.InputError, match="cannot be used with") as error:
                fitted({first, second})
            named = str(error.value).partition(". ")[0].split(" cannot be used with ")
            assert named[0] in refusal.these and named[1] == second


def test_the_reference_honours_or_refuses_every_option_and_setting():
    """It reads no term of the engine's, so a new option that is in neither set would be ignored in silence."""
    honoured = {"preset", "n_classes", "max_classes", "pooling", "domain_groups", "slab_indicators", "csmf_prior"}
    honoured |= {"slab_prior", "stick_variance", "profile_variance", "labelled", "keep_labels"}
    honoured |= {"method", "seed", "restarts", "device", "dtype", "tolerance", "max_sweeps", "draws"}
    refused = {name.split("=")[0] for these, those, _ in REFUSALS if "method=reference" in those for name in these}
    refused |= {"class_count_prior", "profile_prior_worth"}  # each with the option that it needs
    assert {field.name for field in (*fields(Options), *fields(Settings))} - honoured - refused == set()


def test_the_docs_have_the_table():
    rows = [
        f"| {', '.join(f'`{name}`' for name in these)} | {', '.join(f'`{name}`' for name in those)} | {why} |"
        for these, those, why in REFUSALS
    ]
    table = "\n".join(["| Any of | With any of | Why, and the mend |", "|---|---|---|", *rows, ""])
    page = (Path(__file__).parents[1] / "docs" / "options.md").read_text()
    assert f"\n{table}\n" in page + "\n", f"Put this in docs/options.md:\n{table}"


def test_a_setting_that_the_method_does_not_read_gets_a_note():
    fit = quiet_fit(dt.DoubleTree(preset="paper"), make_deaths(24, 2), chains=2, max_sweeps=2)
    assert [note for note in fit.notes if "no effect" in note] == [
        "chains is a setting of method=gibbs and method=nuts, so it had no effect on this fit."
    ]


@pytest.mark.parametrize("name", combinations.NEEDS)
def test_an_option_that_lacks_what_it_needs_gets_a_note(name):
    def notes(*choices):
        return [note.split(" needs ")[0] for note in fitted({*choices})[0].notes if "no effect" in note]

    assert notes(name) == [name]
    assert notes(name, combinations.NEEDS[name][0]) == []


@pytest.mark.parametrize("method", ["cavi", "ep", "gibbs"])
def test_with_no_labelled_deaths_the_default_has_the_cut(method):
    assert dt.DoubleTree(profile_prior=TABLE).options_for(method, labelled_deaths=False).cut


def test_a_prior_on_k_fits_under_the_default_preset():
    fit = quiet_fit(dt.DoubleTree(n_classes="sparse", class_count_prior=[0.5, 0.3, 0.2]), make_deaths(), max_sweeps=5)
    assert "calibration" in fit.diagnostics and fit.class_counts().shape == (3, 3)


def test_a_problem_with_all_dependence_keeps_its_ruled_out_causes():
    deaths = make_deaths()
    old = (deaths.covariates.age > 60).to_numpy()
    spec = dt.DoubleTree(dependence="all", rule_out="a:age>60").problem(deaths.hide(~deaths.labelled | old)).spec
    assert spec.dependence is not None and spec.allowed is not None


def test_robust_with_its_parts_off_is_two_stage_for_svi_too():
    off, how = dict.fromkeys(combinations.TUNING, False), {"method": "svi", "steps": 3, "draws": 5, "max_sweeps": 3}
    models = dt.DoubleTree(preset="robust", **off), dt.DoubleTree(preset="two-stage")
    first, second = (quiet_fit(model, make_deaths(48, 3), **how) for model in models)
    assert first.csmf().equals(second.csmf())
