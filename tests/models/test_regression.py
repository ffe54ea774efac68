"""Hard fits, invariances and failures, against theory and dense-matrix formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special, stats

import metasim
from metasim import FitError, InputError

MODELS = [
    ("one_stage", {"formula": "y ~ trt * x + arm"}),
    ("mixed", {"formula": "y ~ trt + x + (1 + trt | study) + (1 + x || centre)", "df": "satterthwaite"}),
    ("mixed", {"formula": "y ~ trt + x + (1 | centre) + (1 | rater)", "df": "kenward_roger", "residual_by": "arm"}),
    ("two_stage", {"formula": "y ~ trt + x + (1 | centre)", "interval": "hksj"}),
    (
        "mixed",
        {"formula": "event ~ trt + x + (1 | study/centre)", "family": "binomial", "fit": "pql", "df": "containment"},
    ),
    ("mixed", {"formula": "count ~ trt + x + (1 + trt | study)", "family": "poisson"}),
    ("mixed", {"formula": "grade ~ trt + x + (1 | study)", "family": "ordinal", "fit": "pql"}),
]


def figures(data, method, options, term="trt"):
    found = metasim.fit(data, method, **options).term(term)
    return np.array([found["estimate"], found["se"], min(found["df"], 1e9)])


@pytest.mark.parametrize(("method", "options"), MODELS)
def test_row_order_and_labels_do_not_matter(people, method, options):
    other = people.sample(frac=1, random_state=1)
    other = other.assign(study=other.study.map("trial {}".format), centre=1000 - 7 * other.centre)
    np.testing.assert_allclose(figures(other, method, options), figures(people, method, options), rtol=1e-4)


@pytest.mark.parametrize(("method", "options"), MODELS[:4])
@pytest.mark.parametrize(("scale", "shift"), [(1, 1e8), (1e-9, 0), (1e9, 0)])
def test_scale_and_shift_of_the_outcome(people, method, options, scale, shift):
    moved = figures(people.assign(y=people.y * scale + shift), method, options) / [scale, scale, 1]
    np.testing.assert_allclose(moved, figures(people, method, options), rtol=1e-5)


def test_large_offsets_need_no_intercept_column(people):
    options = {"formula": "y ~ 0 + factor(study) + trt + x + (1 + x | centre)"}
    moved = people.assign(y=people.y + 1e8, x=people.x + 1e6)
    np.testing.assert_allclose(figures(moved, "mixed", options, "x"), figures(people, "mixed", options, "x"), rtol=1e-5)


@pytest.mark.parametrize(("method", "options"), MODELS)
def test_aliased_columns_are_dropped_later_ones_first(people, method, options):
    wider = options | {"formula": options["formula"] + " + I(2 * trt - x) + zero"}
    fit = metasim.fit(people.assign(zero=0), method, **wider)
    assert not {"I(2 * trt - x)", "zero"} & fit.to_dict()["terms"].keys()
    assert fit.term("trt") == pytest.approx(metasim.fit(people, method, **options).term("trt"))


@pytest.mark.parametrize("groups", [2, 9])
@pytest.mark.parametrize("ratio", [0.5, 1 - 1e-5, 1 + 1e-5, 1.01, 50, 1e7])
def test_balanced_one_way_equals_anova(groups, ratio):
    """`ratio` is F, so the REML variance is zero below 1 and tiny just above."""
    rng, n = np.random.default_rng(3), 6
    noise, means = rng.normal(size=(groups, n)), stats.zscore(rng.normal(size=groups), ddof=1)
    noise -= noise.mean(axis=1, keepdims=True)
    within = np.square(noise).sum() / (groups * (n - 1))
    y = noise + means[:, None] * np.sqrt(ratio * within / n)
    fit = metasim.fit(
        {"y": y.ravel(), "g": np.repeat(range(groups), n)}, "mixed", formula="y ~ (1 | g)", df="satterthwaite"
    )
    assert fit.term("var(g)")["estimate"] == pytest.approx(max(ratio - 1, 0) * within / n, rel=1e-4, abs=0)
    assert fit.singular == (ratio < 1)
    assert fit.term("Intercept")["df"] == pytest.approx(groups - 1 if ratio > 1 else groups * n - 1, rel=1e-4)
    if ratio > 1:
        variance = 2 * within**2 / n**2 * (ratio**2 / (groups - 1) + 1 / (groups * (n - 1)))
        assert fit.term("var(g)")["se"] == pytest.approx(np.sqrt(variance), rel=1e-4)
        assert fit.term("icc(g)") == pytest.approx(fit.term("var(g) / (var(g) + var(residual))"), rel=1e-4)


def dense_deviance(data, theta):
    x = np.column_stack([np.ones(len(data)), data.trt])
    z = x @ [[theta[0], 0], [theta[1], theta[2]]]
    v = np.eye(len(data)) + (z @ z.T) * np.equal.outer(*[data.study.to_numpy()] * 2)
    root = np.diag(np.linalg.qr(np.linalg.solve(np.linalg.cholesky(v), np.column_stack([x, data.y])), mode="r"))
    free = len(data) - 2
    return np.linalg.slogdet(v)[1] + np.log(root[:2] ** 2).sum() + free * (1 + np.log(2 * np.pi * root[2] ** 2 / free))


@pytest.mark.parametrize("seed", range(12))
def test_few_unequal_studies_reach_the_highest_maximum(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([4, 6, 40], 2 + seed % 3)
    study = np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame({"study": study, "trt": np.arange(len(study)) % 2})
    data["y"] = rng.normal(size=len(study)) + 0.5 * (rng.normal(size=4)[study] + rng.normal(size=4)[study] * data.trt)
    best = min(optimize.minimize(lambda theta: dense_deviance(data, theta), rng.normal(size=3)).fun for _ in range(4))
    assert -2 * metasim.fit(data, "mixed", formula="y ~ trt + (1 + trt | study)").to_dict()["loglik"] == pytest.approx(
        best, abs=1e-4
    )


def test_kenward_roger_with_residual_groups_equals_dense_formulas(people):
    data = people[people.study <= 4]
    fit = metasim.fit(data, "mixed", formula="y ~ trt + x + (1 | centre)", residual_by="arm", df="kenward_roger")
    x = np.column_stack([np.ones(len(data)), data.trt, data.x])
    parts = {f"var(residual, {arm})": np.diag(data.arm == arm) * 1.0 for arm in "abc"}
    parts["var(centre)"] = np.equal.outer(*[data.centre.to_numpy()] * 2) * 1.0
    w = np.linalg.inv(sum(fit.term(name)["estimate"] * part for name, part in parts.items()))
    phi, d = np.linalg.inv(x.T @ w @ x), list(parts.values())
    p = w - w @ x @ phi @ x.T @ w
    spread = 2 * np.linalg.inv([[np.trace(p @ a @ p @ b) for a in d] for b in d])
    middle = sum(spread[i, j] * x.T @ w @ d[i] @ p @ d[j] @ w @ x for i in range(4) for j in range(4))
    slopes = np.array([(phi @ x.T @ w @ a @ w @ x @ phi)[1, 1] for a in d])
    assert fit.term("trt")["se"] == pytest.approx(np.sqrt((phi + 2 * phi @ middle @ phi)[1, 1]))
    assert fit.term("trt")["df"] == pytest.approx(2 * phi[1, 1] ** 2 / (slopes @ spread @ slopes))


def test_score_test_of_a_linear_mixed_model_equals_dense_formula(people):
    null = metasim.fit(people, "mixed", formula="y ~ trt + (1 | centre)", fit="ml").to_dict()["variances"]
    v = null["var(residual)"] * np.eye(len(people)) + null["var(centre)"] * np.equal.outer(
        *[people.centre.to_numpy()] * 2
    )
    w, x = np.linalg.inv(v), np.column_stack([np.ones(len(people)), people.trt])
    tested = people.flat.to_numpy() @ (w - w @ x @ np.linalg.inv(x.T @ w @ x) @ x.T @ w)
    fit = metasim.fit(people, "mixed", formula="y ~ flat + trt + (1 | centre)", fit="ml", test="score")
    assert fit.term("flat")["p_value"] == pytest.approx(
        stats.chi2.sf((tested @ people.y) ** 2 / (tested @ people.flat), 1)
    )


@pytest.mark.parametrize(
    ("outcome", "family", "fit", "test"),
    [("event", "binomial", "laplace", "score"), ("event", "binomial", "pql", "score"),
    ("count", "poisson", "quadrature", "score"),
     ("grade", "ordinal", "laplace", "score"), ("grade", "ordinal", "pql", "score"),
     ("grade", "ordinal", "laplace", "lr")],
)  # fmt: skip
def test_the_three_tests_agree_near_the_null(people, outcome, family, fit, test):
    options = {"formula": f"{outcome} ~ trt + x + (1 | centre)", "family": family, "fit": fit}
    wald = metasim.fit(people, "mixed", **options)
    term = f"x - {wald.term('x')['estimate'] - wald.term('x')['se']}"
    p_value = metasim.fit(people, "mixed", test=test, **options).term(term)["p_value"]
    assert stats.norm.isf(p_value / 2) == pytest.approx(1, rel=0.05)  # the null is one SE away


def test_quadrature_in_two_dimensions_equals_a_fine_grid(people):
    options = {"formula": "event ~ trt + (1 + trt | study)", "family": "binomial"}
    fit = metasim.fit(people, "mixed", fit="quadrature", points=11, **options).to_dict()
    first, cross, second = (
        fit["variances"][f] for f in ("var(study)", "cov(study, Intercept, trt)", "var(study, trt)")
    )
    grid = np.linspace(-6, 6, 121)
    u = np.array(np.meshgrid(grid, grid)).reshape(2, -1)
    roots, vectors = np.linalg.eigh([[first, cross], [cross, second]])
    a, b = vectors * np.sqrt(roots.clip(0)) @ u + np.array(
        [[fit["terms"][name]["estimate"]] for name in ("Intercept", "trt")]
    )
    prior, loglik = stats.norm.logpdf(u).sum(axis=0) + 2 * np.log(0.1), 0
    for _, own in people.groupby("study"):
        eta = a + np.outer(own.trt, b)
        loglik += special.logsumexp(prior + (own.event.to_numpy()[:, None] * eta - np.logaddexp(0, eta)).sum(axis=0))
    assert fit["loglik"] == pytest.approx(loglik, abs=1e-5)


@pytest.mark.parametrize("points", [1, 2, 4])
@pytest.mark.parametrize(("outcome", "family"), [("event", "binomial"), ("grade", "ordinal")])
def test_marginal_likelihood_gradients_are_exact(people, outcome, family, points):
    options = {
        "formula": f"{outcome} ~ trt + (1 + trt + x | study)",
        "family": family,
        "fit": "quadrature",
        "points": points,
    }
    maximum = metasim.fit(people, "mixed", **options)._solution.random
    point = maximum.point + 0.05
    differences = [
        (maximum.objective(point + h)[0] - maximum.objective(point - h)[0]) / 2e-4 for h in 1e-4 * np.eye(len(point))
    ]
    np.testing.assert_allclose(maximum.objective(point)[1], differences, atol=2e-4)


def test_ordinal_pql_with_two_categories_is_binomial_pql(people):
    ordinal, binomial = (
        {"formula": "event ~ trt + (1 | centre)", "family": f, "fit": "pql"} for f in ("ordinal", "binomial")
    )
    np.testing.assert_allclose(figures(people, "mixed", ordinal), figures(people, "mixed", binomial), rtol=1e-5)


@pytest.mark.parametrize(
    ("random", "expected"),
    [
        ("(1 + trt || study) + (1 | centre)", {"trt": 7, "Intercept": 7}),
        ("(1 | study) + (1 | study:trt)", {"trt": 7}),
        ("(1 | study) + (0 + x | study:trt)", {"x": 15}),
        ("(1 | study/centre)", {"trt": -34, "x": -34}),
    ],
)
def test_containment(people, random, expected):
    fit = metasim.fit(people, "mixed", formula=f"y ~ trt + x + {random}", df="containment")
    assert {term: fit.term(term)["df"] for term in expected} == {
        term: df % len(people) for term, df in expected.items()
    }


@pytest.mark.parametrize(
    "right", ["trt * arm", "0 + arm + x:arm", "arm / x", "(trt + x + arm)^2 - trt:x", "C(rater):trt + I(x ** 2)"]
)
def test_formulas_span_what_statsmodels_does(people, right):
    ours = metasim.fit(people, "one_stage", formula=f"y ~ {right}")
    theirs = smf.ols(f"y ~ {right.replace(')^2', ') ** 2')}", people).fit()
    np.testing.assert_allclose(np.sort(ours.estimates), np.sort(theirs.params), rtol=1e-8)


def test_names_of_terms(people):
    fit = metasim.fit(people, "one_stage", formula="y ~ C(rater) + arm:trt + log(time) + I(x^2)")
    assert {"Intercept", "factor(rater)2", "armb:trt", "log(time)", "I(x^2)"} < set(fit.names)
    value = dict(zip(fit.names, fit.estimates, strict=True))
    assert fit.term("log(time)")["estimate"] == value["log(time)"]
    assert (
        fit.term("factor(rater)2 - armb:trt + I(x^2)")["estimate"]
        == value["factor(rater)2"] - value["armb:trt"] + value["I(x^2)"]
    )
    assert fit.term("exp(I(x^2))")["se"] == pytest.approx(np.exp(value["I(x^2)"]) * fit.term("I(x^2)")["se"])


FITS = [("one_stage", "", {})] + [
    ("mixed", " + (1 | study)", {"fit": fit}) for fit in ("pql", "mql", "laplace", "quadrature")
]


@pytest.mark.parametrize(("method", "random", "options"), FITS)
@pytest.mark.parametrize(("outcome", "family"), [("event", "binomial"), ("count", "poisson")])
def test_separation_fails_its_own_term_only(people, method, random, options, outcome, family):
    data = people.assign(rare=(people.index % 40 == 0) * 1)
    data.loc[data.rare == 1, outcome] = 0
    fit = metasim.fit(data, method, formula=f"{outcome} ~ trt + rare{random}", family=family, **options)
    limit = metasim.fit(data[data.rare == 0], method, formula=f"{outcome} ~ trt{random}", family=family, **options)
    assert fit.term("trt") == pytest.approx(limit.term("trt"), rel=1e-4, abs=1e-8)
    with pytest.raises(FitError, match="separation"):
        fit.term("rare")


@pytest.mark.parametrize(
    ("change", "formula", "options", "status"),
    [
        ({"event": lambda d: d.x > 0}, "event ~ trt + x + (1 | study)", {"family": "binomial"}, "separation"),
        ({"event": 0}, "event ~ trt + (1 | study)", {"family": "binomial", "fit": "pql"}, "separation"),
        (
            {"grade": lambda d: 1 + (d.x > 0) + 1 * (d.x > 1)},
            "grade ~ trt + x + (1 | study)",
            {"family": "ordinal"},
            "separation",
        ),
        ({"event": lambda d: d.study % 2}, "event ~ trt + (1 | study)", {"family": "binomial"}, "runaway_variance"),
        (
            {"event": lambda d: d.study % 2},
            "event ~ trt + (1 | study)",
            {"family": "binomial", "fit": "pql"},
            "runaway_variance",
        ),
        (
            {"event": lambda d: d.study % 2},
            "event ~ trt + (1 | study)",
            {"family": "binomial", "fit": "quadrature"},
            "runaway_variance",
        ),
        ({"y": lambda d: d.study**2}, "y ~ trt + (1 | study)", {}, "runaway_variance"),
        ({"y": 3.0}, "y ~ trt + (1 | study)", {}, "not_estimable"),
        ({"trt": 1}, "y ~ trt + (1 | study)", {}, "not_estimable"),
        ({"study": 1}, "y ~ trt + (1 | study)", {}, "not_estimable"),
        ({"y": np.nan}, "y ~ trt + (1 | study)", {}, "no_data"),
        ({}, "log(count) ~ trt + (1 | study)", {}, "not_finite"),
    ],
)
def test_hopeless_fits_end_in_a_named_status(people, change, formula, options, status):
    with pytest.raises(FitError) as caught:
        metasim.fit(people.assign(**change), "mixed", formula=formula, **options).term("trt")
    assert caught.value.status == status


def test_two_stage_counts_studies_without_an_estimate(people):
    data = people.assign(trt=people.trt.where(people.study != 3, 1))
    fit = metasim.fit(data, "two_stage", formula="y ~ trt")
    assert fit.term("trt") == pytest.approx(
        metasim.fit(data[data.study != 3], "two_stage", formula="y ~ trt").term("trt")
    )
    assert fit.term("n_failed_studies")["estimate"] == 1
    with pytest.raises(FitError, match="study 3"):
        metasim.fit(data, "two_stage", formula="y ~ trt", on_failed_study="fail").term("trt")


def test_two_stage_keeps_a_study_that_lacks_a_covariate(people):
    absent, constant = (people.assign(x=people.x.where(people.study > 2, filler)) for filler in (np.nan, 5))
    assert figures(absent, "two_stage", {"formula": "y ~ trt + x"}) == pytest.approx(
        figures(constant, "two_stage", {"formula": "y ~ trt + x"})
    )


def test_two_stage_does_not_pool_contrasts_with_another_reference(people):
    data = people[(people.study != 1) | (people.arm != "a")]
    assert metasim.fit(data, "two_stage", formula="y ~ arm").term("n_studies(armb)")["estimate"] == 7


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("mixd", {}, "did you mean 'mixed'"),
        ("mixed", {"formula": "y ~ trt + (1 | stdy)"}, "did you mean 'study'"),
        ("mixed", {"formula": "y ~ trt + (1 | study)", "df": "satterthwiate"}, "did you mean 'satterthwaite'"),
        ("mixed", {"formula": "y ~ trt + 1 | study"}, "parentheses"),
        (
            "mixed",
            {"formula": "event ~ (1 | study/centre)", "family": "binomial", "fit": "quadrature"},
            "one grouping factor",
        ),
        ("one_stage", {"formula": "y ~ x^2"}, "I\\(x\\^2\\)"),
        ("one_stage", {"formula": "hits ~ x", "family": "binomial"}, "0 or 1"),
        ("one_stage", {"formula": "arm ~ x"}, "holds text"),
    ],
)
def test_mistakes(people, method, options, message):
    with pytest.raises(InputError, match=message):
        metasim.fit(people, method, **options)


def test_separated_rows_count_towards_the_residual_df(people):
    data = people.assign(sure=people.event * (people.x > 1))
    fit = metasim.fit(data, "one_stage", formula="event ~ trt + sure", family="binomial", scale="estimated")
    assert fit.term("trt")["df"] == len(data) - 3
    data = people.assign(event=people.event * (people.arm != people.arm.min()))  # every arm's name is then infinite
    fit = metasim.fit(data, "one_stage", formula="event ~ trt + arm", family="binomial", scale="estimated")
    assert fit.term("trt")["df"] == len(data) - 1 - data.arm.nunique()
