import numpy as np
import pandas as pd
import pytest

from ppl_doubletree import InputError
from ppl_doubletree.data.covariates import Covariate, learn_strata, stratum_codes
from tests.helpers import assert_close, deaths_of


def having(**columns):
    n = len(next(iter(columns.values())))
    return deaths_of(np.zeros((n, 1)), ["d"] * n, ["a"] * n, columns)


def test_a_number_is_standardised_and_a_gap_is_the_average():
    deaths = having(age=[10, np.nan, 30, 10, 30])
    covariate = Covariate.learn(deaths, "age")
    assert covariate.terms == ("age",)
    assert_close(covariate.encode(deaths), [[-1], [0], [1], [-1], [1]])
    assert_close(covariate.encode(having(age=[50.0])), [[3]])


def test_a_category_gets_centred_indicators_whatever_the_order_of_its_levels():
    deaths = having(place=pd.Categorical(["road", "home", None, "home", "clinic"], ["road", "home", "clinic", "sea"]))
    covariate = Covariate.learn(deaths, "place")
    assert covariate.terms == ("place=home", "place=road")
    assert_close(covariate.encode(deaths), [[-0.5, 0.75], [0.5, -0.25], [0, 0], [0.5, -0.25], [-0.5, -0.25]])
    assert_close(covariate.encode(having(place=pd.Categorical(["road"]))), [[-0.5, 0.75]])


def test_levels_that_a_later_file_holds_as_numbers_still_match():
    covariate = Covariate.learn(having(band=pd.Categorical(["1", "2", "5+", "2"])), "band")
    assert_close(covariate.encode(having(band=[2.0, 1.0, np.nan])), [[0.5, -0.25], [-0.5, -0.25], [0, 0]])


def test_a_category_of_numbers_can_code_the_deaths_that_it_was_learned_from():
    deaths = having(band=pd.Categorical([1.0, 2.0, 2.0, 1.0]))
    assert_close(Covariate.learn(deaths, "band").encode(deaths), [[-0.5], [0.5], [0.5], [-0.5]])


@pytest.mark.parametrize("column", [[1.0, 2.0], pd.Categorical(["f", "m"])])
@pytest.mark.parametrize("empty", [[np.nan], pd.Categorical([None])])
def test_a_column_that_is_wholly_missing_later_is_the_average(column, empty):
    assert_close(Covariate.learn(having(x=column), "x").encode(having(x=empty)), [[0]])


@pytest.mark.parametrize(
    ("learned", "later", "message"),
    [
        (pd.Categorical(["f", "m"]), pd.Categorical(["f", "x"]), "'x' for death i1.*one of f; m"),
        ([1.0, 2.0], pd.Categorical(["old"]), "was a number in the fit"),
        ([1.0, 1.0, np.nan], [1.0], "fewer than two distinct values"),
        (pd.Categorical(map(str, range(51))), [1.0], "51 levels.*bands"),
    ],
)
def test_a_covariate_that_cannot_be_coded_is_named(learned, later, message):
    with pytest.raises(InputError, match=f"covariate 'z'.*{message}"):
        Covariate.learn(having(z=learned), "z").encode(having(z=later))


def test_strata_are_the_combinations_that_occur():
    deaths = having(sex=pd.Categorical(["m", "f", None, "m"]), year=[2010.0, 2011.0, 2010.0, 2010.0])
    strata = learn_strata(deaths, ["sex", "year"])
    assert strata == ("sex=(missing), year=2010", "sex=f, year=2011", "sex=m, year=2010")
    assert stratum_codes(deaths, ["sex", "year"], strata).tolist() == [2, 1, 0, 2]
    with pytest.raises(InputError, match="'sex=f, year=2010' for death i0"):
        stratum_codes(having(sex=pd.Categorical(["f"]), year=[2010.0]), ["sex", "year"], strata)


def test_no_strata_and_too_many():
    deaths = having(age=np.arange(60.0))
    assert learn_strata(deaths, []) == ()
    assert stratum_codes(deaths, [], ()).tolist() == [0] * 60
    with pytest.raises(InputError, match="Stratifying by age gives 60 levels"):
        learn_strata(deaths, ["age"])
