"""A scenario file together with the files that it extends, as one set of keys."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from metasim.errors import InputError, unknown
from metasim.expressions.syntax import label_of
from metasim.files import bundled
from metasim.files.places import KeyPath, Places, located
from metasim.files.yaml_files import read_yaml
from metasim.plugins.finding import is_reference
from metasim.scenario.combinations import written_out

_SETTABLE = ("name", "seed", "replicates", "precision", "level", "reference")
_RIVALS = {"replicates": "precision", "precision": "replicates"}  # setting one removes the other
# The levels of keys that are merged; below them a value is replaced.
_MERGED_DEPTH = {"knobs": 4, "let": 1, "data": 2, "report": 2}
_NOT_INHERITED = ("name", "description")


@dataclass
class Document:
    content: dict[str, Any]
    places: Places
    file: Path


class Undefined(list[str]):
    """Stands for an estimator listed without a definition that the extended file lacks too; holds those that it has."""


class Levels(list[object]):
    """A setting that makes any parameter a factor; a plain list is a constant's value."""


def _anchored(reference: object, file: Path) -> object:
    """Return a plug-in's reference with its path taken from the file that names it, and anything else as it is."""
    if isinstance(reference, str) and is_reference(reference) and not reference.startswith("~"):
        return str((file.parent / reference).absolute())
    return reference


def _section(content: dict[str, Any], key: str) -> dict[str, Any]:
    """Return a section's keys, or none if it is absent or has another form."""
    section = content.get(key)
    return section if isinstance(section, dict) else {}


def _anchor_entry(entry: object, file: Path) -> None:
    """Anchor the functions that an estimator names, and those of its options that are entries too."""
    if not isinstance(entry, dict):
        return
    if "method" in entry:
        entry["method"] = _anchored(entry["method"], file)
    if "pooling" in entry and not is_reference(entry.get("method")):  # as a plug-in's options are its own affair
        pooling = entry["pooling"]
        entry["pooling"] = (
            [_anchored(each, file) for each in pooling] if isinstance(pooling, list) else _anchored(pooling, file)
        )
    for value in entry.values():
        for inner in value if isinstance(value, list) else [value]:
            if isinstance(inner, dict) and "method" in inner:
                _anchor_entry(inner, file)


def _anchor_plugins(content: dict[str, Any], file: Path) -> None:
    if "data" in content:
        content["data"] = _anchored(content["data"], file)
    for entry in _section(content, "estimators").values():
        _anchor_entry(entry, file)


def _merge(inherited: object, written: object, depth: int, path: KeyPath, replaced: set[KeyPath]) -> object:
    """Return the inherited value with the written one laid over it. An empty value removes a key, but not a section.

    The paths of the values that are replaced whole are added to `replaced`.
    """
    if written is None and len(path) == 1:
        return inherited
    if not depth or not isinstance(inherited, dict) or not isinstance(written, dict):
        replaced.add(path)
        return written
    merged = dict(inherited)
    for key, value in written.items():
        merged[key] = _merge(inherited.get(key), value, depth - 1, (*path, key), replaced)
    return {key: value for key, value in merged.items() if value is not None or key not in inherited}


def _merge_estimators(
    inherited: dict[str, object], listed: dict[str, object], replaced: set[KeyPath]
) -> dict[str, object]:
    """Return the listed estimators alone. One that is listed without a definition has its inherited one.

    The name may be that of an inherited entry, or of one of the combinations that it stands for.
    """
    inherited = written_out(inherited) | inherited
    estimators = {}
    for name, entry in listed.items():
        if entry is None:
            estimators[name] = inherited.get(name, Undefined(inherited))
        else:
            estimators[name] = entry
            replaced.add(("estimators", name))
    return estimators


def _extend(base: Document, extension: Document) -> Document:
    outranked = [rival for key, rival in _RIVALS.items() if extension.content.get(key) is not None]
    content = {key: value for key, value in base.content.items() if key not in (*_NOT_INHERITED, *outranked)}
    replaced: set[KeyPath] = set()
    for key, value in extension.content.items():
        if key == "estimators" and isinstance(value, list) and all(isinstance(name, str) for name in value):
            value = dict.fromkeys(value)
        if key == "estimators" and isinstance(value, dict) and isinstance(content.get(key), dict):
            content[key] = _merge_estimators(content[key], value, replaced)
        else:
            content[key] = _merge(content.get(key), value, _MERGED_DEPTH.get(key, 0), (key,), replaced)

    def is_replaced(path: KeyPath) -> bool:
        return any(path[:size] in replaced for size in range(1, len(path) + 1))

    inherited_places = {path: place for path, place in base.places.items() if not is_replaced(path)}
    return Document(content, inherited_places | extension.places, extension.file)


def load_document(file: Path, chain: tuple[Path, ...] = ()) -> Document:
    """Return a file's keys, laid over those of the file that it extends. `chain` holds the files that extend it."""
    return extended(Document(*read_yaml(file), file), chain)


def extended(document: Document, chain: tuple[Path, ...] = ()) -> Document:
    """Return a document as it was written, laid over the file that it extends."""
    content, places, file = document.content, document.places, document.file
    _anchor_plugins(content, file)
    if "extends" not in content:
        return document
    name, chain = content.pop("extends"), (*chain, file.resolve())
    try:
        if not isinstance(name, str):
            raise InputError("this must name one template or file")
        base = bundled.find("scenarios", name, file.parent)
        if base.resolve() in chain:
            raise InputError(f"{name} extends this file in turn")
    except InputError as error:
        raise InputError(located(places["extends",], ("extends",), str(error))) from None
    return _extend(load_document(base, chain), document)


def override(document: Document, name: str, value: object) -> None:
    """Set a top-level value, a grid factor, a knob or a constant. A list makes a knob a factor."""
    content = document.content
    grid, let, knobs = _section(content, "grid"), _section(content, "let"), _section(content, "knobs")
    values = value if isinstance(value, list) else [value]
    if isinstance(grid.get(name), dict):
        labels = [label_of(level) for level in values]
        for label in labels:
            if label not in grid[name]:
                raise InputError(f"--set {name}: {unknown('label', label, grid[name])}")
        grid[name] = {label: grid[name][label] for label in labels}
    elif name in grid or isinstance(value, Levels) or (name in knobs and isinstance(value, list)):
        content["grid"] = grid | {name: list(values)}
    elif name in let or name in knobs:
        content["let"] = let | {name: value}
    elif name in _SETTABLE:
        content[name] = value
        if name in _RIVALS:
            content.pop(_RIVALS[name], None)
    else:
        raise InputError(f"--set: {unknown('name', name, [*grid, *knobs, *let, *_SETTABLE])}")
