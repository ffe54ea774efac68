"""The arms of a network's studies, from a fit of each study's participants or of its summaries."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from metasim.data.rows import Reference, Rows
from metasim.errors import InputError
from metasim.estimators.network.comparisons import NO_ARM, StudyArms
from metasim.estimators.network.treatments import Treatments, column_of
from metasim.estimators.summarise.first_stage import FirstStage
from metasim.estimators.summarise.study_fits import StudyFit
from metasim.expressions.scope import codes_of
from metasim.expressions.syntax import label_of
from metasim.formula.frame import in_factor_order
from metasim.inference.fit import Moments


def with_treatments_as_arms(data: Rows, treatments: Treatments) -> Rows:
    """Return the data as a first stage needs them: the treatments are the arms, and are a factor even if they are
    numbers, with all the network's levels."""
    column, summaries = column_of(treatments.variable), data.aggregate
    texts = np.array([*treatments.labels, ""])  # the last is for the code of a missing value
    if summaries is not None:
        if data.arm != column:
            raise InputError(f"the summaries are for each {data.arm}, not for each {column}; set 'arm' to {column}")
        summaries = replace(summaries, arms=texts[treatments.codes(summaries.arms)])
    columns = data.columns | {column: texts[treatments.codes(data[column])]}
    data = replace(data, columns=columns, aggregate=summaries, arm=column, reference=None, origin=None, cache={})
    return replace(data, reference=Reference.of(data).declaring(column, sorted(treatments.labels)), cache={})


def _treatments_by_study(data: Rows, study: str, treatments: Treatments) -> dict[str, list[int]]:
    """Return the ascending codes of the treatments that each study has, by its label."""
    by_study = defaultdict(list)
    n_treatments, codes = len(treatments.levels), treatments.codes(data[column_of(treatments.variable)])
    if data.n_rows:
        labels, studies = codes_of(data[study])
        for arm in np.flatnonzero(np.bincount((studies * n_treatments + codes)[codes >= 0])).tolist():
            place, code = divmod(arm, n_treatments)
            by_study[label_of(labels[place].item())].append(code)
    if summaries := data.aggregate:
        codes = treatments.codes(summaries.arms)
        for label, sizes in zip(summaries.studies.tolist(), summaries.n, strict=True):
            by_study[label_of(label)] = sorted(codes[sizes > 0].tolist())
    return by_study


def _coefficients(data: Rows, treatments: Treatments) -> list[str | None]:
    """Return the first stage's name for each treatment. The one that it takes for its reference has none."""
    in_order = np.array(sorted(treatments.labels))
    reference = in_order[in_factor_order(data, treatments.variable, in_order)[0]]
    return [None if label == reference else treatments.variable.label + label for label in treatments.labels]


def _differences(
    study: StudyFit, codes: Sequence[int], coefficients: Sequence[str | None]
) -> tuple[dict[tuple[int, int], Moments], str]:
    """Return the later treatment less the earlier, for each pair that the study can compare, and why not all."""
    differences, reason = {}, ""
    for earlier, later in combinations(codes, 2):
        signed = ((coefficients[later], 1.0), (coefficients[earlier], -1.0))
        moments = study.moments({name: sign for name, sign in signed if name})
        if isinstance(moments, str):
            reason = reason or moments
        else:
            differences[earlier, later] = moments
    return differences, reason


def _comparable(codes: Sequence[int], differences: Mapping[tuple[int, int], Moments]) -> list[int]:
    """Return the most treatments of which every pair has an estimate."""
    most: list[int] = []
    for start, first in enumerate(codes):
        chosen = [first]
        for code in codes[start + 1 :]:
            if all((other, code) in differences for other in chosen):
                chosen.append(code)
        most = max(most, chosen, key=len)
    return most


def arms_of_fits(first_stage: FirstStage, data: Rows, treatments: Treatments) -> StudyArms:
    """Return the arms of one data set. Each study's estimates are differences from its first arm.

    If D holds the variances of the differences between arms, -D / 2 gives every contrast its variance.
    """
    by_study = _treatments_by_study(data, first_stage.study, treatments)
    data = with_treatments_as_arms(data, treatments)
    fits, coefficients = first_stage.study_fits(data), _coefficients(data, treatments)
    shape = len(fits.studies), max(map(len, by_study.values()), default=0)
    codes, estimates, covariance = np.full(shape, NO_ARM), np.zeros(shape), np.zeros((*shape, shape[1]))
    reasons = {}
    for at, study in enumerate(fits.studies):
        differences, reason = _differences(study, by_study[study.label], coefficients)
        if reason:
            reasons[at] = reason
        kept = _comparable(by_study[study.label], differences)
        codes[at, : len(kept)] = kept
        for earlier, later in combinations(range(len(kept)), 2):
            difference = differences[kept[earlier], kept[later]]
            covariance[at, earlier, later] = covariance[at, later, earlier] = -difference.variance / 2
            if earlier == 0:
                estimates[at, later] = difference.estimate
    labels = fits.labels
    return StudyArms(codes, estimates, covariance, np.array([0, len(labels)]), labels, reasons, fits.notes)
