"""A user's function as an estimator: `function(data, **options)`, in Python or in R."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from metasim.data.rows import Rows
from metasim.errors import InputError
from metasim.estimators.base import Estimator
from metasim.estimators.needs import Needs
from metasim.estimators.plugin_answers import fit_from_python, fit_from_r
from metasim.inference.fit import Fit
from metasim.plugins.base import PluginFunction, failing_the_fit, keywords_of
from metasim.plugins.r_files import RFunction
from metasim.plugins.r_values import DataFrame


def _for_r(data: Rows) -> DataFrame:
    """Return the rows, with the table of the studies that give summaries as their attribute `aggregate`."""
    if data.aggregate is None:
        return DataFrame(data.columns, data.orders, {})
    from metasim.data.summaries import table_of_summaries  # which needs pandas
    from metasim.data.tables import dataset_of

    summaries = dataset_of(table_of_summaries(data.aggregate, data.study, data.arm))
    return DataFrame(data.columns, data.orders, {"aggregate": DataFrame(summaries.columns, {}, {})})


class Plugin(Estimator):
    method: ClassVar[str] = "plug-in"

    function: Callable[..., Any]
    options: dict[str, Any]

    def conflicts(self) -> list[tuple[str, str]]:
        function = self.function
        try:
            keywords = function.estimator_keywords() if isinstance(function, PluginFunction) else keywords_of(function)
        except InputError as error:
            return [("method", str(error))]
        return keywords.conflicts(self.options)

    @cached_property
    def needs(self) -> Needs:
        return Needs(summaries=True, random_numbers=True, user_code=True)

    def _in_python(self, data: Rows) -> Fit:
        """The function gets copies, so nothing that it does reaches another estimator."""
        columns = {name: values.copy() for name, values in data.items()}
        copied = replace(data, columns=columns, aggregate=copy.deepcopy(data.aggregate), cache={})
        return fit_from_python(self.function(copied, **copy.deepcopy(self.options)))

    def _in_r(self, function: RFunction, data: Rows) -> Fit:
        result, warnings = function.estimate(_for_r(data), self.options, data.rng or np.random.default_rng(1))
        if data.reference is not None:  # a replicate, or a part of a split, whose notes nobody reads
            function.show_warnings(warnings)
        fit = fit_from_r(result)
        for warning in warnings:
            fit.note(f"R warned: {warning}")
        return fit

    def estimate(self, data: Rows) -> Fit:
        with failing_the_fit(self.function):
            return self._in_r(self.function, data) if isinstance(self.function, RFunction) else self._in_python(data)
