"""The table of methods."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from metasim.errors import InputError
from metasim.estimators.base import Estimator
from metasim.estimators.counts.method import CountsMethod
from metasim.estimators.indirect.method import Indirect
from metasim.estimators.mixed_data.combined import Combined
from metasim.estimators.mixed_data.interaction import Interaction
from metasim.estimators.mixed_data.sipd import Sipd
from metasim.estimators.network.method import Network
from metasim.estimators.one_stage.fixed import OneStage
from metasim.estimators.one_stage.mixed import Mixed
from metasim.estimators.plugin import Plugin
from metasim.estimators.pool.aggregate import Aggregate
from metasim.estimators.pool.multivariate import Multivariate
from metasim.estimators.pool.pooling import Pooling
from metasim.estimators.pool.split_recombine import SplitRecombine
from metasim.estimators.pool.two_stage import TwoStage
from metasim.estimators.pool.users_pooling import UsersPooling
from metasim.options import OptionError
from metasim.plugins.finding import find_function, is_given, is_reference

_PRESETS: tuple[type[Estimator], ...] = (
    OneStage,
    TwoStage,
    Aggregate,
    CountsMethod,
    Mixed,
    Multivariate,
    Interaction,
    Sipd,
    Combined,
    SplitRecombine,
    Network,
    Indirect,
)
METHODS = {preset.method: preset for preset in _PRESETS}


def _child(option: str, entry: object, folder: Path) -> Estimator:
    if not isinstance(entry, Mapping):
        raise OptionError((option, "this must be an estimator's entry, as in {method: one_stage, formula: y ~ trt}"))
    try:
        return build_entry(entry, folder)
    except OptionError as error:
        raise OptionError((option, str(error))) from None


def _is_users(pooling: object) -> bool:
    return isinstance(pooling, Mapping) or callable(pooling) or is_reference(pooling) or is_given(pooling)


def _users_pooling(entry: object, folder: Path) -> UsersPooling:
    """`entry` is the function or its reference, alone or as the `method` beside its options."""
    options = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
    method = options.pop("method", None)
    try:
        if isinstance(method, Mapping) or not _is_users(method):
            raise InputError("write a pooling's name, file.py:function, or {method: file.py:function} with its options")
        pooling = UsersPooling(
            method if callable(method) else find_function(str(method), folder, "estimators"), options
        )
        pooling.check()
    except InputError as error:
        raise OptionError(("pooling", str(error))) from None
    return pooling


def build_estimator(method: str | Callable[..., Any], options: Mapping[str, Any], folder: Path) -> Estimator:
    """`method` is a name in the table, a function, or `file.py:function` with the file found from `folder`."""
    if isinstance(method, str) and method in METHODS:
        preset = METHODS[method]
        if issubclass(preset, Pooling) and _is_users(options.get("pooling")):
            options = {**options, "pooling": _users_pooling(options["pooling"], folder)}
        given = [option for option in preset.children if options.get(option) is not None]
        return preset.build({**options, **{option: _child(option, options[option], folder) for option in given}})
    try:
        function = method if callable(method) else find_function(str(method), folder, "estimators", METHODS)
        return Plugin.build({"function": function, "options": dict(options)})
    except OptionError:
        raise
    except InputError as error:
        raise OptionError(("method", str(error))) from None


def build_entry(entry: Mapping[str, Any], folder: Path) -> Estimator:
    """The estimator of a mapping that holds the `method` beside its options."""
    options = {key: value for key, value in entry.items() if key != "method"}
    return build_estimator(entry.get("method", ""), options, folder)


def names_a_plugin(entry: Mapping[str, Any]) -> bool:
    """Whether building this entry would load a user's code."""
    if entry.get("method") not in METHODS or _is_users(entry.get("pooling")):
        return True
    children = (entry.get(option) for option in METHODS[entry["method"]].children)
    return any(isinstance(child, Mapping) and names_a_plugin(child) for child in children)
