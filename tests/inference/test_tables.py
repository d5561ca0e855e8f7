import html
import re

import numpy as np
import pandas as pd
import pytest

import skls
from skls.covariance import StratifiedVariance, Unstructured
from skls.datasets import load_orthodont
from skls.inference import compare

DATA = load_orthodont().frame


def wls(formula):
    return skls.WeightedLSRegressor(formula=formula).fit(DATA)


def outputs(report):
    return str(report), report._repr_html_(), report.to_latex(), report.to_markdown()


def row(report, name):
    return next(line for line in str(report).splitlines() if line.startswith(name + " "))


@pytest.mark.parametrize("scale", [1, 1e-3, 1e5, 1e-12, 1e40])
def test_numbers_align_and_keep_the_digits_that_matter(scale):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(50, 2)), columns=["a", "b"])
    y = 1e5 + X.a + X.b + rng.normal(size=50)
    summary = skls.WeightedLSRegressor().fit(X * [scale, 1], y).summary()
    lines = [row(summary, name) for name in summary.table.index]
    for line, (_, own) in zip(lines, summary.table.iterrows()):
        _, estimate, error, df, _, p, low, high = line.split()
        shown = np.array([estimate, error, low, high], float)
        exact = own[["estimate", "std_error", "ci_low", "ci_high"]]
        assert np.abs(shown - exact).max() <= 0.005 * own.std_error
        assert (df, p) == ("47", "<0.0001")
    assert len({line.index(".") for line in lines}) == 1


def test_structures_have_names_and_labelled_parameters():
    summary = (
        skls.GLSRegressor(
            formula="distance ~ age",
            correlation=Unstructured(),
            variance=StratifiedVariance("Sex"),
            group_column="Subject",
            time_column="age",
        )
        .fit(DATA)
        .summary()
    )
    text = str(summary)
    assert "rho[8, 10]" in text and "StratifiedVariance of Sex" in text and "{" not in text
    assert "distance ~ age" in text and {"rho", "ratios"} <= set(summary.stats)


def test_groups_are_counted_and_empty_cells_are_empty():
    summary = skls.LinearMixedModel(formula="distance ~ age + (age | Subject)").fit(DATA).summary()
    assert re.search(r"Groups: Subject +27", str(summary))
    assert not any(re.search(r"\bnan\b", text, re.I) for text in outputs(summary))


def test_names_stay_text():
    names = ["a_b & 5%", "c|d", "[1]\\x{$^}", "<b>*e*\nf", "β--1"]
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 5)), columns=names)
    model = skls.WeightedLSRegressor().fit(X, np.arange(20.0))
    for report in (model.summary(), compare({"<b>": model})):
        text, page, latex, markdown = outputs(report)
        for name in (name.replace("\n", r"\n") for name in names):
            assert name in text and html.escape(name) in page
            assert name in re.sub(r"\\(\W|_)", r"\1", markdown)
        assert "<b>" not in page and r"c\|d" in markdown and r"\<b\>\*e\*" in markdown
        assert r"a\_b \& 5\%" in latex and r"\ensuremath{\beta}-{}-1" in latex
        assert r"{[}1{]}\textbackslash{}x\{\$\textasciicircum{}\}" in latex


def test_compare_matches_terms_by_name():
    models = {"one": wls("distance ~ Sex"), "two": wls("distance ~ age + Sex")}
    lines = compare(models).to_markdown().splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line]
    at = [own[0] for own in rows].index("age")
    want = models["two"].summary().table.loc["age"]
    assert rows[at][1] == "" and float(rows[at][2]) == pytest.approx(want.estimate, abs=1e-4)
    assert float(rows[at + 1][2].strip("()")) == pytest.approx(want.std_error, abs=1e-4)
    assert "do not compare" not in lines[-1]


def test_several_targets():
    both = skls.WeightedLSRegressor().fit(DATA[["age"]], DATA[["distance"]].eval("z = distance**2"))
    shown = np.array(row(both.summary(), "R²").split()[1:], float)
    assert shown == pytest.approx(both.summary().stats["r2"], abs=1e-4)
    text = str(compare({"both": both, "one": wls("distance ~ age")}))
    assert "R²: z" in text and "do not compare" in text


@pytest.mark.parametrize("models", [{}, [1], {"a": 1}])
def test_compare_refuses_what_is_no_dict_of_models(models):
    with pytest.raises(ValueError, match="fitted"):
        compare(models)
