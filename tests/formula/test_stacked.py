"""A design that is a slice of its stack's must give just what the data set gives alone."""

from dataclasses import replace

import numpy as np
import pytest
import yaml

from metasim.formula.stacked import sliced_design
from metasim.formula.variables import column_variable
from metasim.results.block import Span
from metasim.runner.planning import plan

N_SETS = 60
# Data sets so small that some have one study, no rows, one centre in each study, or lack a level.
DATA = """
study:
  count: choice([0, 1, 2, 3, 4], [0.15, 0.1, 0.15, 0.3, 0.3])
  u: normal(0, 1)
centre:
  count: choice([1, 2, 3], [0.6, 0.2, 0.2])
  place: index
  c: normal(0, 1)
person:
  count: integer(4, 14)
  trt: allocate(0.5)
  x: normal(0, 1)
  rare: choice([1, 2, 3], [0.08, 0.62, 0.3])
  word: choice(["a", "b", "c"], [0.6, 0.32, 0.08])
  rater: integer(1, 3)
  patchy: where(bernoulli(0.01), missing, x)
  time: uniform(1, 2)
  y: normal(u + c + trt + x, 1)
  event: bernoulli(expit(trt - 1))
  others: bernoulli(0.98)
  falls: poisson(time)
"""
SOME, ALL, NONE = "some", "all with rows", "none"
CASES = [
    (ALL, "one_stage", "y ~ trt * x", {}),
    (ALL, "one_stage", "y ~ trt + I(x^2) + offset(log(time))", {"test": "lr"}),
    (ALL, "one_stage", "falls ~ trt + offset(log(time))", {"family": "poisson", "test": "score"}),
    (SOME, "one_stage", "y ~ trt * factor(rare)", {}),
    (SOME, "one_stage", "y ~ trt + x:word", {}),
    (ALL, "mixed", "y ~ trt + u + (1 + trt | study)", {"df": "satterthwaite"}),
    (ALL, "mixed", "event ~ trt + (1 | centre)", {"family": "binomial"}),
    (ALL, "mixed", "event ~ trt + (1 | study:centre)", {"family": "binomial", "fit": "pql", "df": "containment"}),
    (SOME, "mixed", "y ~ trt + (0 + trt | centre) + (1 | study)", {"df": "containment"}),
    (SOME, "mixed", "y ~ trt + (1 + word || study)", {"df": "kenward_roger"}),
    (ALL, "two_stage", "y ~ trt + x", {"pooling": "reml"}),
    (ALL, "two_stage", "y ~ trt + (1 | centre)", {"pooling": "fixed", "moderators": "~ u"}),
    (SOME, "two_stage", "y ~ trt + factor(rare)", {"pooling": "dl"}),
    (ALL, "two_stage", "event ~ trt", {"family": "binomial", "correction": 0.5}),
    (NONE, "one_stage", "y ~ trt + patchy", {}),
    (NONE, "one_stage", "y ~ trt + scale(x) + poly(time, 2)", {}),
    (NONE, "one_stage", "y ~ trt", {"cluster": "centre"}),
    (NONE, "one_stage", "cbind(event, others) ~ trt", {"family": "binomial"}),
    (NONE, "one_stage", "Surv(time, event) ~ trt + strata(study)", {}),
    (NONE, "mixed", "y ~ trt + (1 | study) + (1 | rater)", {}),
    (NONE, "two_stage", "y ~ trt + (1 | place)", {}),
]


def simulation_of(tmp_path, method, formula, options):
    scenario = {
        "data": yaml.safe_load(DATA),
        "estimands": {"effect": {"term": "trt"}},
        "estimators": {"it": {"method": method, "formula": formula, **options}},
    }
    file = tmp_path / "scenario.yaml"
    file.write_text(yaml.safe_dump(scenario, sort_keys=False))
    return plan(file).simulations[0]


@pytest.mark.parametrize(("sliced", "method", "formula", "options"), CASES)
def test_company_changes_no_answer(tmp_path, sliced, method, formula, options):
    simulation = simulation_of(tmp_path, method, formula, options)
    (competitor,) = simulation.competitors
    data_sets = simulation.source.draw(range(1, N_SETS + 1)).view(competitor.view).data_sets
    within = column_variable("study") if method == "two_stage" else None
    n_sliced = sum(sliced_design(competitor.estimator.blueprint, data, within) is not None for data in data_sets)
    n_with_rows = sum(data.n_rows > 0 for data in data_sets)
    assert {0: NONE, n_with_rows: ALL}.get(n_sliced, SOME) == sliced

    (together,), (alone,) = (replace(simulation, batch=size).run(Span(1, N_SETS + 1)) for size in (N_SETS, 1))
    np.testing.assert_array_equal(together.figures, alone.figures)
    np.testing.assert_array_equal(together.left_out, alone.left_out)
    assert together.singular.tolist() == alone.singular.tolist()
    assert together.failures == alone.failures and 0 < len(alone.failures) < N_SETS


def test_a_slice_gives_the_same_components_and_predictions(tmp_path):
    simulation = simulation_of(tmp_path, "mixed", "y ~ trt + x + I(2 * x) + (1 | study) + (1 | centre)", {})
    (competitor,) = simulation.competitors
    data_sets = simulation.source.draw(range(1, N_SETS + 1)).view(competitor.view).data_sets
    sliced = [data for data in data_sets if sliced_design(competitor.estimator.blueprint, data, None)]
    sliced = [data for data in sliced if data["study"].max() > 1]
    assert len(sliced) > 5
    for data in sliced:
        together, alone = competitor.estimator.estimate(data), competitor.estimator.estimate(replace(data, cache={}))
        np.testing.assert_equal(together.to_dict(), alone.to_dict())
        assert together.blups().equals(alone.blups())
