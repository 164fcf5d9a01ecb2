"""Trees from edges, Newick, nested groups and covariates."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import pdist
from scipy.stats import zscore

from ppl_doubletree import InputError, Tree, read_tree
from ppl_doubletree.cli.inputs import read_trees

SITES = Tree.from_edges([("root", "Bohol"), ("root", "India"), ("India", "AP"), ("India", "NA")])


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "tree.txt").write_text(text.replace(" / ", "\n"), encoding=encoding)
        return read_tree(tmp_path / "tree.txt", **options)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "parent,child / root,Bohol / root,India / India,AP / India,NA",
        "Sites, 2024 /  / Child; PARENT / NA;India / AP; india  / ; / India;root / Bohol;root",
        "parent,child,remarks / ,root, / root,Bohol,island / root,India, / India,AP, / India,NA,",
        "((NA,AP)India,Bohol);",
        "Our sites / [&R] ( / ('AP':1, NA[a, comment]) India, / \"Bohol\" / )root:0; / ",
        "country,site / India,AP / India,NA / Bohol,Bohol",
        "country,site / India,AP / India,NA / Bohol,",
        "country,site / ,Bohol / India,AP / India,NA / India,NA",
        "site,country,checked / AP,India,yes / NA,India,yes / Bohol,Bohol,yes",
        "world,country,site / root,India,AP / root,India,NA / root,,Bohol",
    ],
)
def test_forms_of_one_tree(read, text, encoding):
    assert read(text, encoding) == SITES


def test_edges_as_r_writes_them(read):
    assert read('"","from","to" / "1",NA,"root" / "2","root","a" / "3","root","b"') == Tree.star("ab")


def test_lengths_and_levels_belong_to_the_child(read):
    tree = read("parent;child;length;level / ;r;;top / r;g;0,5;Group / g;a;2;leaf / r;b;;Leaf / g;c;1;leaf")
    assert tree.nodes == ("r", "b", "g", "a", "c")
    assert tree.lengths == (1, 1, 0.5, 2, 1)
    assert tree.levels == ("top", "leaf", "Group", "leaf", "leaf")


def test_unnamed_newick_nodes_are_named_whatever_the_order(read):
    tree = read("((a:2,'O''Neil')90:0.5,(d,Dar es Salaam,e,f)90);")
    assert tree == read("((f,e,Dar es Salaam,d),('O''Neil',a:2):0.5)")
    assert set(tree.nodes) - set(tree.leaves) == {"root", "O'Neil+a", "Dar es Salaam+3 more"}
    assert tree.lengths[tree.nodes.index("O'Neil+a")] == 0.5


def test_groups_that_share_a_name_stay_apart():
    rows = [("Mexico", "North", "Mexico"), ("Mexico", "North", "Leon"), ("India", "North", "UP"), ("India", "S", "AP")]
    tree = Tree.from_groups(pd.DataFrame(rows, columns=["country", "zone", "site"]))
    assert set(tree.edges) == {
        *[("root", "India"), ("India", "India/North"), ("India/North", "UP"), ("India", "S"), ("S", "AP")],
        *[("root", "Mexico (country)"), ("Mexico (country)", "Mexico/North")],
        *[("Mexico/North", "Mexico"), ("Mexico/North", "Leon")],
    }


def test_the_site_column_holds_the_leaves_even_with_one_site_per_group(read):
    assert read("site,country / AP,India / Dar,Tanzania").leaves == ("AP", "Dar")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("parent,child", "no rows"),
        ("parent,child / r,a / b,c / c,d / d,b", "cycle: 'b' > 'c' > 'd' > 'b'"),
        ("parent,child / a,a", "cycle"),
        ("parent,child / r,a / s,b", "2 roots, 'r', 's'"),
        ("parent,child / r,g / r,a / g,A", "row 4: 'A' has two parents.*row 3"),
        ("parent,child / r,a / r,a", "listed twice"),
        ("parent,child / r,a / ,b", "row 3: the parent is empty"),
        ("parent,child,length / r,a,1 / r,b,0", "row 3: the edge to 'b' has the length 0"),
        ("parent,child,length / r,a,-2", "length -2"),
        ("parent,child,length / r,a,inf", "'inf' is not a number"),
        ("parent,child,weight / r,a,2", "Rename the column 'weight'"),
        ("parent,child,levels / r,a,x", "Rename the column 'levels'"),
        ("root,a / root,b / root,c", "no header"),
        ("V1,V2 / r,g / g,a / g,b", "looks like a list of edges"),
        ("country,site / India,AP / ,UP", "row 3: the empty 'country'"),
        ("country,site / India,AP / Nepal,AP / India,UP", "row 3: 'AP' is in other groups"),
        ("country,site,remarks / India,AP,new / India,UP,", "must be the last or the first"),
        ("site,gdp / AP,1.5 / UP,2", "--domain-covariates"),
        ("((a,b),c;", "do not pair up"),
        ("(a,b);(c,d);", "more than one tree"),
        ("(a,b),c;", "several roots"),
        ("(a:0,b);", "length 0"),
        ("(a:1:2,b);", "stray colon"),
        ("(a(b,c),d);", "lacks a comma"),
        ("(a,,b);", "no name"),
        ("(a,(A,b));", "repeat"),
        ("(O'Neil,b);", "never closed"),
        pytest.param("(" * 5000 + "a" + ")" * 5000 + ";", "limit is 200", id="deep"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(InputError, match=f"tree.txt.*{message}"):
        read(text)


def test_the_deepest_newick_tree_allowed(read):
    assert max(read("(" * 200 + "a" + "".join(f",b{step})" for step in range(200)) + ";").depths) == 200


@given(st.lists(st.tuples(st.integers(0, 20), st.floats(0.01, 100), st.sampled_from("xy")), min_size=1), st.booleans())
def test_a_tree_reads_back_from_its_frame(steps, root_level):
    names = [f"n{index}" for index in range(len(steps) + 1)]
    tree = Tree.from_edges(
        [(names[step[0] % index], names[index]) for index, step in enumerate(steps, start=1)],
        {name: step[1] for name, step in zip(names[1:], steps, strict=True)},
        {name: step[2] for name, step in zip(names[1:], steps, strict=True)} | ({"n0": "x"} if root_level else {}),
    )
    assert read_tree(tree.to_frame()[::-1]) == tree


def test_clustering_keeps_the_distances_of_the_dendrogram():
    values = np.array([[0, 0], [1, 300], [9, 100], [12, 900], [30, 400]])
    frame = pd.DataFrame(values, index=list("abcde"), columns=["hiv", "gdp"]).assign(constant=1)
    tree = Tree.from_covariates(frame)
    paths = tree.ancestry[np.argsort(tree.leaves)] * np.array(tree.lengths)
    ratios = pdist(paths, "cityblock") / cophenet(linkage(zscore(values), "ward"))
    np.testing.assert_allclose(ratios, ratios[0])
    assert np.mean(tree.lengths[1:]) == pytest.approx(1)
    assert Tree.from_covariates(frame.iloc[::-1, ::-1]) == tree


def test_identical_domains_form_one_group_through_the_flag(tmp_path):
    path = tmp_path / "sites.csv"
    path.write_text("hiv;Site\n0,1;a\n0,1;b\n0,1;c\n7;d\n")
    tree, no_tree = read_trees(None, None, path)
    assert no_tree is None
    assert tree.edges == [("root", "a+b+c"), ("a+b+c", "a"), ("a+b+c", "b"), ("a+b+c", "c"), ("root", "d")]
    with pytest.raises(InputError, match="Choose one"):
        read_trees(path, None, path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site,x / a,1 / b,", "row 3, column 'x' is missing"),
        ("site,x / a,1 / b,high", "'high' is not a number"),
        ("site,x / a,1 / A,2", "listed twice"),
        ("site,x / a,1 / b,1", "in which they differ"),
        ("x,y / 1.5,1 / 2.5,2", "no column of domain names"),
    ],
)
def test_faults_of_covariates(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, cluster=True)


def test_groups_with_a_pandas_index(read):
    assert read(",country,site / 0,India,AP / 1,India,NA / 2,Bohol,Bohol") == SITES


def test_a_list_of_names_is_a_star(read):
    assert read("site / Andhra Pradesh / Uttar Pradesh") == Tree.star(["Andhra Pradesh", "Uttar Pradesh"])


@pytest.mark.parametrize(
    "text",
    [
        "((a,b)95/100:2,(c,d)95/100);",
        "((a,b)0.9/-/87%:2,(c,d)0.9/-/87%);",
        "((a,b)'95|100':2,(c,d)'95|100');",
        "[made [by hand], O'Neil's (draft)] ((a[&x=[1,2]],b)[a [b [c]]]:2,(c,d));",
        "[a [long]\n(old) comment]\n((a,b):2[&&NHX:S=x],(c,d)); [the [very] end]",
    ],
)
def test_newick_support_values_and_nested_comments(read, text):
    assert read(text) == read("((a,b):2,(c,d));")


def test_square_brackets_in_newick(read):
    assert read("('a [x]',b);").leaves == ("a [x]", "b")
    for text, words in {"(a[x[y],b);": "never closed", "(a[x]],b);": "closes no comment"}.items():
        with pytest.raises(InputError, match=words):
            read(text)


def test_levels_and_groups_that_look_alike_get_a_note(cases, capsys):
    tree, _ = read_trees(cases / "level_typo_tree.csv", None)
    assert {"site", "site."} < set(tree.levels)
    assert "level_typo_tree.csv: 'site', 'site.' look alike" in capsys.readouterr().err
    groups = pd.DataFrame({"zone": ["North East", "North-East", "North-East"], "site": list("abc")})
    assert "'North East', 'North-East' look alike" in Tree.from_groups(groups).notes[0]
    assert Tree.star(["root", "a"]).notes == ()
