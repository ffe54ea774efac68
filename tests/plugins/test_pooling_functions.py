"""A user's function as the pooling, which takes many meta-analyses at once."""

from pathlib import Path

import numpy as np
import pytest
from conftest import TRIALS, assert_same_rows, command, stored

import metasim
from metasim import InputError

DL = """
import numpy as np


def pool(y, v, floor=0.0):
    w = 1 / v
    q = (w * (y - np.average(y, axis=1, weights=w, keepdims=True)) ** 2).sum(axis=1)
    tau2 = np.maximum((q - y.shape[1] + 1) / (w.sum(axis=1) - (w**2).sum(axis=1) / w.sum(axis=1)), floor)
    w = 1 / (v + tau2[:, None])
    return {"estimate": np.average(y, axis=1, weights=w), "se": w.sum(axis=1) ** -0.5, "tau2": tau2}
"""
STUDIES = """
replicates: 60
data:
  study:
    count: integer(3, 7)
    v: uniform(0.05, 0.5)
    y: where(index > 3 and bernoulli(0.3), missing, normal(0.2, sqrt(v + 0.1)))
estimands:
  mean: {term: Intercept, truth: 0.2}
  ratio: {term: exp(Intercept), truth: exp(0.2)}
  tau2: {term: tau2, truth: 0.1}
estimators:
  ours: {method: aggregate, formula: y ~ 1, variance: v, pooling: dl}
  mine: {method: aggregate, formula: y ~ 1, variance: v, pooling: "mine.py:pool"}
"""
FIGURES = ["estimate", "se", "low", "high", "p_value", "n_studies_left_out"]


def rows_of(estimator, estimands=("mean", "ratio", "effect"), folder="run"):
    rows = stored(folder)
    return rows[(rows.estimator == estimator) & rows.estimand.isin(estimands)].reset_index(drop=True)


def test_it_gives_the_rows_of_the_built_in_method_on_any_workers(write):
    write(DL, name="mine.py")
    metasim.run(write(STUDIES), out="run", jobs=1)
    np.testing.assert_allclose(rows_of("mine")[FIGURES], rows_of("ours")[FIGURES], rtol=1e-9)
    np.testing.assert_allclose(rows_of("mine", ["tau2"]).estimate, rows_of("ours", ["tau2"]).estimate, atol=1e-12)
    assert rows_of("mine").status.tolist() == rows_of("ours").status.tolist()
    metasim.run("study.yaml", out="on-two", jobs=2)
    assert_same_rows("run", "on-two")


def test_it_is_the_second_of_two_stages(write):
    write(DL, name="mine.py")
    mine = 'ols: {method: two_stage, formula: y ~ trt, pooling: {method: "mine.py:pool", floor: 0}}'
    metasim.run(write(TRIALS, ("ols: {method: one_stage, formula: y ~ trt}", mine)), out="run", jobs=1)
    np.testing.assert_allclose(rows_of("ols")[FIGURES], rows_of("pooled")[FIGURES], rtol=1e-9)


def test_an_edit_or_another_option_outdates_its_rows(write):
    write(DL, name="mine.py")
    metasim.run(write(STUDIES), out="run", jobs=1)
    before = rows_of("mine").se
    write(DL, ("** -0.5", "** -0.5 * 2"), name="mine.py")
    metasim.run("study.yaml", out="run", jobs=1)
    np.testing.assert_allclose(rows_of("mine").se, 2 * before)
    metasim.run(write(STUDIES, ('"mine.py:pool"', '{method: "mine.py:pool", floor: 3}')), out="run", jobs=1)
    assert rows_of("mine", ["tau2"]).estimate.min() == 3


def test_a_function_that_mixes_its_rows_gets_them_one_by_one(write):
    write(
        'def pool(y, v):\n    return {"estimate": (y / v).sum() / (1 / v).sum(), "se": (1 / v).sum() ** -0.5}',
        name="mine.py",
    )
    finished = command("run", write(STUDIES, ("pooling: dl", "pooling: fixed")), "--out", "run", "--no-report")
    assert "Is axis=1 missing?" in finished.stderr
    np.testing.assert_allclose(rows_of("mine")[FIGURES], rows_of("ours")[FIGURES], rtol=1e-9)


@pytest.mark.parametrize(
    ("fault", "status"),
    [
        ("raise ValueError('no')", "error"),
        ("__import__('os')._exit(3)", "crashed"),
        ("y = y * np.nan", "not_estimable"),
    ],
)
def test_a_fault_costs_only_its_own_replicate(write, fault, status):
    write(DL, ("    w = 1 / v\n", f"    if y.shape[1] == 7:\n        {fault}\n    w = 1 / v\n"), name="mine.py")
    metasim.run(write(STUDIES), out="run", jobs=1)
    mine, ours = rows_of("mine", ["mean"]), rows_of("ours", ["mean"])
    has_failed = mine.estimate.isna()
    assert set(mine.status[has_failed]) == {status} and 0 < has_failed.sum() < 12
    np.testing.assert_allclose(mine.estimate[~has_failed], ours.estimate[~has_failed], rtol=1e-9)


def test_it_fits_real_data_as_a_file_or_a_callable(write):
    write(DL, name="mine.py")
    data, defined = {"y": [0.1, 0.9, 0.4, -0.3], "v": [0.1, 0.2, 0.05, 0.1]}, {}
    exec(DL, defined)
    expected = metasim.fit(data, "aggregate", formula="y ~ 1", variance="v", pooling="dl").term("Intercept")
    for pooling in ("mine.py:pool", defined["pool"]):
        fit = metasim.fit(data, "aggregate", formula="y ~ 1", variance="v", pooling=pooling)
        assert fit.to_dict()["terms"]["Intercept"] == pytest.approx(expected)
        assert "Intercept" in repr(fit)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (('"mine.py:pool"', '{method: "mine.py:pool", flor: 1}'), "did you mean 'floor'"),
        (('"mine.py:pool"', '"mine.py:pol"'), "pol"),
        (('y ~ 1, variance: v, pooling: "m', 'y ~ v, variance: v, pooling: "m'), "takes no moderators"),
        (('"mine.py:pool"', '"mine.py:pool", interval: hksj'), "an interval of its own"),
    ],
)
def test_mistakes(write, change, message):
    write(DL, name="mine.py")
    with pytest.raises(InputError, match=message):
        metasim.run(write(STUDIES, change), out="run")
    assert not Path("run").exists()
