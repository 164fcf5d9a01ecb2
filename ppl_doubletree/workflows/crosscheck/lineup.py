"""Which fits a cross-check makes, and on which deaths. Whatever cannot run is refused here, before any work."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

from ppl_doubletree.combinations import GIBBS_ONLY, READ_BY, TUNING
from ppl_doubletree.data.deaths import Deaths
from ppl_doubletree.errors import InputError
from ppl_doubletree.option_checks import check_choice
from ppl_doubletree.settings import Settings
from ppl_doubletree.workflows.crosscheck.reduction import Case, reduced
from ppl_doubletree.workflows.estimator import DoubleTree
from ppl_doubletree.workflows.methods import check_reach

_NUTS_WARMUP = 200  # enough, since the chains start beside CAVI's solution
_CUT_THIN = 3  # enough, since profiles that the unlabelled deaths cannot move mix quickly
_UNTUNED = dict.fromkeys(TUNING, False)


class Run(NamedTuple):
    """One fit. `start` names an earlier one to go on from. An `optional` one is left out if it is refused."""

    model: DoubleTree
    settings: dict[str, Any]
    start: str = ""
    optional: bool = False


class Lineup(NamedTuple):
    """`judged` names the CAVI fit and the sampler behind the verdicts. The one EP fit is of the same model."""

    deaths: Deaths
    runs: dict[str, Run]
    reference: str
    judged: tuple[str, str]
    notes: tuple[str, ...]


def line_up(
    model: DoubleTree, deaths: Deaths, reduce: bool | None, reference: str | None, given: dict[str, Any]
) -> Lineup:
    if reference is not None:
        check_choice("reference", reference, ("nuts", "gibbs"))
    if reduce not in (None, True, False):
        raise InputError(f"reduce must be True or False, not {reduce!r}.")
    seed, preset = Settings.choose(**given | {"method": "gibbs"}).seed, model.options_for("nuts").preset
    preset = "paper" if preset == "robust" else preset
    whole = Case(model.domain_tree, model.cause_tree, dict(model._chosen), deaths)
    for_gibbs = [name for name in GIBBS_ONLY if name in given]
    if reference == "gibbs" or (for_gibbs and not reference):
        return _checked(_with_gibbs(model, reduced(whole, preset, seed) if reduce else whole, given))
    if for_gibbs:
        raise InputError(f"{for_gibbs[0]} is a setting of the Gibbs sampler. Use --reference gibbs, or leave it out.")

    def with_nuts() -> Lineup:
        return _checked(_with_nuts(model, whole if reduce is False else reduced(whole, preset, seed), preset, given))

    if reference or reduce:
        return with_nuts()
    with suppress(InputError):
        if reduce is False or not reduced(whole, preset, seed).notes:
            return with_nuts()
    with_gibbs = _with_gibbs(model, whole, given)
    if not (refusal := _refusal(with_gibbs)):
        return with_gibbs
    found = with_nuts()
    return found._replace(notes=(f"Gibbs cannot be the reference. {refusal}", *found.notes))


def _with_gibbs(model: DoubleTree, case: Case, given: dict[str, Any]) -> Lineup:
    """The model as it was chosen, cut and all, but for any tuning."""
    options, plain = model.options, _untuned(model, case)
    runs = {"cavi": Run(plain, _settings(given, "cavi"))}
    if "guide" in given:
        runs[f"svi {given['guide']}"] = Run(plain, _settings(given, "svi"))
    runs["gibbs"] = _gibbs(plain, given, "cavi")
    notes = list(case.notes)
    if options.calibrate:
        runs[_name_as_chosen(model)] = Run(case.model(options.preset), _settings(given, "cavi"))
        notes.append(
            f"Tuning has no posterior, so 'cavi' and 'gibbs' fit the model without it. '{_name_as_chosen(model)}' is "
            "the model as you chose it: it has another aim, and need not agree."
        )
    return Lineup(case.deaths, runs | {"ep": _ep(plain, given)}, "gibbs", ("cavi", "gibbs"), tuple(notes))


def _with_nuts(model: DoubleTree, case: Case, preset: str, given: dict[str, Any]) -> Lineup:
    options, notes = model.options, list(case.notes)
    uncut = case.model(preset, cut=False, joint=options.joint, joint_indicators=options.joint_indicators, **_UNTUNED)
    runs = {"cavi": Run(uncut, _settings(given, "cavi"), optional=model.pyro_model is not None)}
    for guide in [given["guide"]] if "guide" in given else ["mean-field", "full-rank"]:
        runs[f"svi {guide}"] = Run(uncut, _settings(given, "svi") | {"guide": guide})
    runs["nuts"] = Run(uncut, {"warmup": _NUTS_WARMUP} | _settings(given, "nuts"))
    if model.pyro_model is not None:
        notes.append(f"Every method fits the changed model {options.pyro_model}.")
    if options.cut or options.calibrate:
        runs[_name_as_chosen(model)] = runs["cavi"]._replace(model=case.model(options.preset))
        notes.append(
            "NUTS can only sample one model's posterior, so the methods are compared without the cut or any "
            f"tuning. '{_name_as_chosen(model)}' is the model as you chose it: it has another aim, and need not agree."
        )
    found = Lineup(case.deaths, runs | {"ep": _ep(uncut, given)}, "nuts", ("cavi", "nuts"), tuple(notes))
    if not options.cut or model.pyro_model is not None or case.deaths.labelled.all():
        return found

    # The cut has an exact reference of its options.
    plain, name = _untuned(model, case), "cavi untuned" if options.calibrate else _name_as_chosen(model)
    more = {name: Run(plain, _settings(given, "cavi")), "gibbs two-stage": _gibbs(plain, given, name)}
    more["ep two-stage"] = _ep(plain, given)
    with_cut = found._replace(runs=runs | more, judged=(name, "gibbs two-stage"))
    return found if _refusal(with_cut) else with_cut


def _gibbs(model: DoubleTree, given: dict[str, Any], start: str) -> Run:
    return Run(model, ({"thin": _CUT_THIN} if model.options.cut else {}) | _settings(given, "gibbs"), start)


def _ep(model: DoubleTree, given: dict[str, Any]) -> Run:
    """CAVI's compiling has no bearing on it."""
    return Run(model, _settings(given, "ep") | {"compile": False}, optional=True)


def _untuned(model: DoubleTree, case: Case) -> DoubleTree:
    preset = model.options.preset
    return case.model("two-stage" if preset == "robust" else preset, **_UNTUNED)


def _name_as_chosen(model: DoubleTree) -> str:
    return "cavi as chosen" if model.options.preset == "paper" else f"cavi {model.options.preset}"


def _settings(given: dict[str, Any], method: str) -> dict[str, Any]:
    unread = [name for name, readers in READ_BY.items() if f"method={method}" not in readers]
    return {name: value for name, value in given.items() if name not in unread} | {"method": method}


def _checked(found: Lineup) -> Lineup:
    for model, how, *_ in found.runs.values():
        settings = Settings.choose(**how)
        if settings.draws_samples:
            problem = model.problem(found.deaths, **how)
            model.check_problem(problem, settings)
            check_reach(problem, settings)
    return found


def _refusal(found: Lineup) -> str:
    try:
        _checked(found)
    except InputError as error:
        return str(error)
    return ""
