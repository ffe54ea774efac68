"""Stratified terms and residual variances of many studies, against the same models with a column or parameter each."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import metasim
from metasim import FitError, InputError
from metasim.models.in_pieces import InPieces
from metasim.models.residual_variances import ModelInParts
from metasim.models.stratified import StratifiedFit


@pytest.fixture(scope="module")
def many_studies():
    rng = np.random.default_rng(9)
    centre = np.repeat(np.arange(75), rng.integers(5, 12, 75))
    study, n = centre // 3, len(centre)
    trt, x = rng.integers(0, 2, n), rng.normal(50, 5, n)
    y = 9 * study + trt * rng.normal(1, 1, 25)[study] + 0.1 * x + rng.normal(size=75)[centre] + rng.normal(size=n)
    columns = {"study": study, "centre": centre, "region": study // 5, "size": study % 7, "trt": trt, "x": x, "y": y}
    columns["sex"] = np.where(study == 4, "f", rng.choice(["f", "m"], n))
    columns["dose"] = np.where(study == 7, 0.3, rng.normal(size=n)) * 1e-9
    return pd.DataFrame(columns | {"copies": rng.integers(1, 4, n), "arm": rng.choice(["a", "b", "c"], n)}).sample(
        frac=1, random_state=1
    )


S, SLOPES = "factor(study)", "factor(study) + factor(study):x"
BINOMIAL, POISSON, ORDINAL = ({"family": family} for family in ("binomial", "poisson", "ordinal"))


def with_outcome(data, family):
    """Study 0 has no events, and nor have the men of study 2."""
    y = data.y - data.groupby("study").y.transform("mean")
    outcomes = {"binomial": y > 0, "poisson": y.clip(0).round(), "ordinal": np.digitize(y, [-1, 0, 1])}
    has_events = (data.study > 0) & ((data.study != 2) | (data.sex == "f"))
    return data.assign(y=outcomes[family] * has_events) if family else data


def figures(data, formula, options, more_terms=()):
    fit = metasim.fit(data, "mixed" if "|" in formula else "one_stage", formula=f"y ~ {formula}", **options)
    terms = [fit.term(term) for term in ["trt", "trt - 1", *more_terms, *fit.statistic_names()]]
    blups = fit.blups().estimate if "|" in formula else []
    p_values = [term["p_value"] for term in terms[:2]]
    return fit, [*p_values, *(term[name] for term in terms for name in ("estimate", "se", "df"))], blups


@pytest.mark.parametrize(
    ("formula", "options", "narrow"),
    [
        (f"{S} + trt + x + arm", {}, True),
        (f"0 + x + {S} + trt * arm", {"weights": "copies"}, True),
        (f"{S} + trt + x + (0 + trt | study)", {"df": "kenward_roger"}, True),
        (f"{S} + trt + x + (0 + trt + x | study)", {"df": "satterthwaite", "weights": "copies"}, True),
        (f"{S} + trt + (0 + trt | study) + (1 | centre)", {"df": "containment"}, True),
        (f"{S} + trt + (0 + trt | study) + (1 | centre)", {"df": "satterthwaite", "fit": "ml"}, True),
        (f"{S} + trt + (1 + trt | centre)", {"df": "kenward_roger"}, True),
        (f"{S} + trt + x", BINOMIAL | {"weights": "copies", "scale": "estimated"}, True),
        (f"{S} + trt + (0 + trt | study) + (1 | centre)", BINOMIAL, True),
        (f"{S} + trt + (0 + trt | study)", POISSON | {"fit": "quadrature"}, True),
        (f"{S} + trt + (1 | centre)", POISSON | {"fit": "pql", "df": "satterthwaite"}, True),
        (f"{S} + trt + (1 | centre)", POISSON | {"fit": "pql", "scale": "estimated"}, True),
        (f"{S} + trt + (0 + trt | study)", BINOMIAL | {"fit": "mql", "df": "containment"}, True),
        # Stratified slopes. Study 4 has one sex, and study 7 one dose.
        (f"{SLOPES} + trt", {"weights": "copies"}, True),
        (f"{S} * (x + sex) + trt * sex", {}, True),
        (f"{SLOPES} + {S}:dose + trt + (0 + trt | study)", {"df": "kenward_roger"}, True),
        (f"{S} * sex + trt + (0 + trt | study) + (1 | centre)", {"df": "containment"}, True),
        (f"{S} / sex + trt + (0 + trt | study)", {"df": "satterthwaite", "fit": "ml"}, True),
        (f"{S}:x + trt + (1 + trt | study)", {"df": "satterthwaite"}, True),
        (f"{S} * sex + trt", BINOMIAL | {"scale": "estimated"}, True),
        (f"{S} * sex + trt + (1 | centre)", BINOMIAL, True),
        (f"{SLOPES} + trt + (1 | centre)", POISSON | {"fit": "quadrature"}, True),
        (f"{SLOPES} + trt + (1 | centre)", POISSON | {"fit": "pql", "df": "satterthwaite"}, True),
        # Ordinal outcomes.
        (f"{S} + trt + x", ORDINAL, True),
        (f"{S} * sex + trt + (1 | centre)", ORDINAL, True),
        (f"{S} + trt + (1 | centre)", ORDINAL | {"fit": "pql"}, True),
        (f"{S}:I(x - 50) + trt", ORDINAL, True),
        # Tests other than Wald's.
        *[
            (formula, options | {"test": test}, True)
            for test in ("lr", "score")
            for formula, options in [
                (f"{SLOPES} + trt", {}),
                (f"{SLOPES} + trt + (0 + trt | study)", {}),
                (f"{S} * sex + trt + x", BINOMIAL),
                (f"{S} + trt + (1 | centre)", BINOMIAL),
                (f"{S} + trt", ORDINAL),
                (f"{S} + trt + x + (1 | centre)", ORDINAL),
            ]
        ],
        (f"{S} + trt + I(y * (x > 55))", BINOMIAL, False),
        (f"size + {S} + trt", {}, False),
        (f"{S} + trt + I(trt + size)", {}, False),
        (f"{S} + trt + (0 + trt | region)", {}, False),
        (f"{SLOPES} + trt + I(2 * x)", {}, False),
        (f"trt + trt:x + {SLOPES}", {}, False),  # in which R gives the first study no slope
    ],
)
def test_many_stratified_terms_give_the_fit_with_columns(many_studies, monkeypatch, formula, options, narrow):
    family = options.get("family")
    data = with_outcome(many_studies, family)
    more_terms = ["factor(study)3 + trt"] if not family and f"{S} + " in formula else []
    fit, ours, blups = figures(data, formula, options, more_terms)
    monkeypatch.setattr("metasim.formula.strata._MANY", 1000)
    dense, expected, expected_blups = figures(data, formula, options, more_terms)
    assert isinstance(fit, StratifiedFit) == narrow
    np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-9)
    # Laplace's search stops at a gain of 1e-10, which is about 1e-5 from the maximum.
    np.testing.assert_allclose(blups, expected_blups, rtol=1e-4, atol=1e-5 if family else 1e-7)
    assert fit.names == dense.names
    if "test" not in options:  # which would refit the model for every coefficient
        assert fit.to_dict()["terms"] == dense.to_dict()["terms"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("trt + x + (0 + trt | study) + (1 | centre)", BINOMIAL | {"weights": "copies"}),
        (f"{S} * sex + trt + (1 | centre)", POISSON | {"fit": "quadrature", "test": "score"}),
        (f"{S} + trt + (1 | centre)", ORDINAL),
    ],
)
def test_a_likelihood_in_pieces_is_the_whole_one(many_studies, monkeypatch, formula, options):
    data = with_outcome(many_studies, options["family"])
    _, expected, expected_blups = figures(data, formula, options)
    monkeypatch.setattr("metasim.models.in_pieces._ROWS_IN_A_PIECE", 100)
    fit, ours, blups = figures(data, formula, options)
    assert isinstance(getattr(fit, "_narrow", fit)._solution.random.objective, InPieces)
    np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(blups, expected_blups, rtol=1e-4, atol=1e-5)


def test_stratified_coefficients_are_there_when_asked_for(many_studies):
    ours = metasim.fit(many_studies, "one_stage", formula=f"y ~ {S} * x + trt")
    theirs = smf.ols("y ~ C(study) * x + trt", many_studies).fit()
    for name, their_name in [("x", "x"), (f"{S}3:x", "C(study)[T.3]:x"), (f"x:{S}3", "C(study)[T.3]:x")]:
        assert ours.term(name)["se"] == pytest.approx(theirs.bse[their_name])
    assert len(ours.to_dict()["terms"]) == len(theirs.params)
    ordinal = metasim.fit(
        with_outcome(many_studies, "ordinal").query("study > 0"),
        formula=f"y ~ {S} + trt",
        method="one_stage",
        **ORDINAL,
    )
    assert ordinal.term("cut2 - cut1")["estimate"] > 0


@pytest.mark.parametrize(
    ("formula", "options", "in_parts"),
    [
        ("trt + x + (1 + trt | study)", {"df": "kenward_roger"}, True),
        ("trt + x + (1 | study/centre)", {"df": "satterthwaite", "fit": "ml"}, True),
        (f"{SLOPES} + trt + (0 + trt | study)", {"df": "kenward_roger"}, True),
        (f"{SLOPES} + trt + (0 + trt | study) + (1 | centre)", {"df": "satterthwaite", "fit": "ml"}, True),
        (f"{S} + trt + x + (0 + trt | study)", {"df": "satterthwaite", "residual_by": "pair", "test": "lr"}, True),
        (f"{S} + trt + (0 + x | study)", {"df": "satterthwaite", "test": "score", "weights": "copies"}, True),
        (f"{SLOPES} + trt + (0 + trt | study)", {"df": "kenward_roger", "residual_by": "arm"}, False),
    ],
)
def test_many_residual_variances_give_the_fit_of_one_problem(many_studies, monkeypatch, formula, options, in_parts):
    noise = np.random.default_rng(2).normal(size=len(many_studies)) * many_studies["size"] / 3
    pair = 2 * many_studies.study + many_studies.trt * (many_studies.study % 3 > 0)  # one or two groups in a study
    data = many_studies.assign(y=many_studies.y + noise, pair=pair)
    options = {"residual_by": "study"} | options
    fit, ours, blups = figures(data, formula, options)
    assert isinstance(getattr(fit, "_narrow", fit)._solution.random, ModelInParts) == in_parts
    monkeypatch.setattr("metasim.formula.strata._MANY", 1000)
    monkeypatch.setattr("metasim.models.residual_variances._MANY", 1000)
    _, expected, expected_blups = figures(data, formula, options)
    np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(blups, expected_blups, rtol=1e-4, atol=1e-7)


def test_many_residual_variances_hide_no_variance_that_is_unidentified(many_studies):
    data = many_studies.assign(twin=many_studies.study)
    fit = metasim.fit(data, "mixed", formula="y ~ trt + (1 | study) + (1 | twin)", residual_by="study")
    assert "cannot determine var(study), var(twin)" in fit.notes[0]


def test_stratified_intercepts_too_many_for_columns(many_studies, monkeypatch):
    monkeypatch.setattr("metasim.limits.DESIGN_ENTRIES", 10 * len(many_studies))
    found = metasim.fit(many_studies, "one_stage", formula="y ~ factor(study) + trt").to_dict()
    assert found["terms"]["trt"]["se"] == pytest.approx(smf.ols("y ~ C(study) + trt", many_studies).fit().bse["trt"])
    assert "25 stratified coefficients" in found["notes"][0]


def test_a_huge_covariance_matrix_is_refused(many_studies):
    with pytest.raises(InputError, match="75 correlated random effects"):
        metasim.fit(many_studies, "mixed", formula="y ~ trt + (factor(centre) | arm)")


def test_labels_that_look_mistyped_get_a_note(many_studies):
    def notes(data):
        return metasim.fit(data, "one_stage", formula="y ~ factor(study) + arm").to_dict()["notes"]

    assert notes(many_studies) == []
    assert "'A ' and 'a' count as two" in notes(many_studies.replace({"arm": {"b": "A "}}))[0]


def unequal_studies(seed, n_studies, fewest, spread):
    rng = np.random.default_rng(seed)
    study = np.repeat(np.arange(n_studies), rng.integers(fewest, fewest + 12, n_studies))
    trt = np.arange(len(study)) % 2
    mean = rng.normal(size=n_studies)[study] + trt * rng.normal(0.3, 0.8, n_studies)[study]
    return pd.DataFrame({"study": study, "trt": trt, "y": rng.normal(mean, rng.lognormal(0, spread, n_studies)[study])})


def dense_model(data):
    """X, and the matrices that each study's residual variance and then var(study, trt) multiply."""
    indicators = pd.get_dummies(data.study).to_numpy(float)
    slopes = indicators * data.trt.to_numpy()[:, None]
    return np.column_stack([data.trt, indicators]), [*map(np.diag, indicators.T), slopes @ slopes.T]


@pytest.mark.parametrize("n_studies", [8, 22])
def test_kenward_roger_where_a_residual_variance_is_zero(n_studies):
    n_on_boundary = 0
    for seed in range(24):
        data = unequal_studies(seed, n_studies, fewest=2, spread=0.3)
        options = {"residual_by": "study", "df": "kenward_roger"}
        fit = metasim.fit(data, "mixed", formula=f"y ~ {S} + trt + (0 + trt | study)", **options)
        names = [*(f"var(residual, {study})" for study in range(n_studies)), "var(study, trt)"]
        variances = np.array([fit.term(name)["estimate"] for name in names])
        n_on_boundary += variances[:-1].min() < 1e-5
        variances[:-1] = variances[:-1].clip(1e-5)
        x, matrices = dense_model(data)
        precision = np.linalg.inv(np.tensordot(variances, matrices, 1))
        covariance = np.linalg.inv(x.T @ precision @ x)
        projection = precision - precision @ x @ covariance @ x.T @ precision
        products, pulls = projection @ matrices, matrices @ (precision @ x @ covariance[0])
        of_variances = 2 * np.linalg.inv(np.einsum("kab,lba->kl", products, products))
        expected = covariance[0, 0] + 2 * np.sum(of_variances * (pulls @ projection @ pulls.T))
        # Both sides work a little way off the boundary, where a group has up to 0.001 df.
        assert fit.term("trt")["se"] == pytest.approx(np.sqrt(expected), rel=2e-3)
    assert n_on_boundary >= 2


@pytest.mark.parametrize("n_studies", [10, 22])
def test_very_unequal_residual_variances_reach_the_likelihood_of_each_studys_own(n_studies):
    for seed in range(25):
        data = unequal_studies(seed, n_studies, fewest=8, spread=2)
        fit = metasim.fit(data, "mixed", formula=f"y ~ {S} + trt + (0 + trt | study)", residual_by="study", fit="ml")
        own = data.groupby(["study", "trt"]).y.var().groupby("study").mean()
        x, matrices = dense_model(data)
        for between in (0.0, 0.01, 0.1, 1.0):
            variance = np.tensordot([*own, between], matrices, 1)
            assert fit.term("loglik")["estimate"] > sm.GLS(data.y, x, variance).fit().llf - 1e-6


def test_a_likelihood_ratio_from_a_local_maximum_fails(many_studies, monkeypatch):
    fit = metasim.fit(many_studies, "mixed", formula="y ~ trt + (1 | study)", fit="ml", test="lr")
    monkeypatch.setattr(fit._solution, "loglik", fit._solution.loglik - 1000)
    with pytest.raises(FitError, match="local maximum"):
        fit.term("trt")
