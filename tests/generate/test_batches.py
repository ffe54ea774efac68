"""A large batch takes short cuts, which must change no value."""

import numpy as np

from metasim.generate.source import View
from metasim.runner.planning import plan

SCENARIO = """
data:
  study:
    count: 6
    u: normal(0, 1)
  centre:
    count: integer(0, 5)
    c: normal(0, 1)
    share: uniform(0, 1)
  person:
    count: integer(0, 90)
    trt: allocate(0.35)
    by_share: allocate(0.35 + 0 * share)
    age: round(normal(50, 8))
    change: round(normal(0, 2))
    c2: c + 1
    y: (u - 8) * trt + (0.3 * u + c / 7 - study) + (index - centre) * (c2 - u)
estimands:
  effect: {term: trt}
estimators:
  ols: {method: one_stage, formula: y ~ trt}
"""


def test_a_large_batch_draws_what_its_replicates_draw_alone(write):
    source = plan(write(SCENARIO)).simulations[0].source
    batch = source.draw(range(1, 61)).view(View())
    assert batch.stack.n_rows > 30_000
    assert batch.stack["trt"].tolist() == batch.stack["by_share"].tolist()
    for replicate, together in enumerate(batch.data_sets, 1):
        (alone,) = source.draw([replicate]).view(View()).data_sets
        np.testing.assert_equal(together.columns, alone.columns)
