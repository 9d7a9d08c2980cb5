"""Saves and restores a search's state, as a file of named arrays with a JSON header.

The file names no module and no class. A record is stored by its fields, and takes its type from a
fresh state of the method, so reading one can neither import nor run anything.
"""

import copy
import dataclasses
import io
import json
import os
import time
import zipfile
from collections import namedtuple
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsig._assignment.arguments import roads_of
from jaxsig._assignment.result import as_arrays, from_arrays
from jaxsig._errors import InputError
from jaxsig._files import real_path, write_whole
from jaxsig._gradients.objective import Evaluation, Objective
from jaxsig._model.problem import Problem
from jaxsig._search.migration import may_differ, migrated
from jaxsig._version import __version__

FORMAT_VERSION = 3

_HEADER = "jaxsig_checkpoint"
_INTERVAL = 5.0  # seconds between writes, at the least
_OVERHEAD = 0.02  # the share of a search's time that writing may take, at the most
_ROUNDING = 1e-9  # of a pair's trips, and in veh/h


class CheckpointError(InputError):
    """A checkpoint that this search cannot go on from."""


class Checkpoint:
    """The file of one search. It refuses, and so never overwrites, any other file.

    Attributes:
        saved: What the file held at first, if its search had made any step. Its `state` and its
            `rounds` of many starts are for `restored`.
        restarts: Whether that state is of no use, so that the method must start from the best plan.
        groups: The groups that a search for offsets has chosen.
    """

    def __init__(
        self, path: Any, problem: Problem, identity: Mapping[str, Any], restart: bool
    ) -> None:
        if not isinstance(path, str | os.PathLike) or path == "":
            raise InputError(f"checkpoint must be a path, not {path!r}")
        self.path = real_path(path)
        self._identity = json.loads(json.dumps(identity, default=_as_option))
        home = next(folder for folder in self.path.parents if os.path.lexists(folder))
        if not (home.is_dir() and os.access(home, os.W_OK | os.X_OK)):
            raise InputError(f"{path}: cannot be written: {home} is not a writable folder")
        is_new = not os.path.lexists(self.path) or (restart and is_checkpoint(self.path))
        self._arrays: dict[str, np.ndarray] = {}
        self.groups: dict[str, Any] | None = None
        self.restarts = False
        self.saved: dict[str, Any] | None = None if is_new else self._read(problem)
        self.iterations = len(self.saved["history"]) - 1 if self.saved else 0
        self._failure = ""  # the search matters more, and goes on
        self._unwritten: tuple[Any, dict[str, np.ndarray]] | None = None
        self._due, self._is_empty = -np.inf, False

    def resume(self, max_iterations: float) -> float:
        """Start or resume the search, and give the seconds that it has already taken."""
        if self.iterations > max_iterations:
            raise self.refusal(f"is at iteration {self.iterations}, past max_iterations")
        self.begin()
        return self.saved["seconds"] if self.saved else 0.0

    def begin(self, groups: dict[str, Any] | None = None) -> None:
        """Record a search that has made no step yet, and its groups once it has them."""
        self.groups = groups or self.groups
        if self.saved is None:
            self.keep({})
            self.flush()

    def discard_if_empty(self) -> None:
        """Remove the file of a search that failed before its first step."""
        if self._is_empty:
            with suppress(OSError):
                self.path.unlink()

    def keep(self, snapshot: Mapping[str, Any]) -> None:
        """Copy a snapshot, as the search may be cut short before the next; write it if due."""
        arrays: dict[str, np.ndarray] = {}
        entries = {**snapshot, "groups": self.groups}
        tree = {name: _encoded(value, name, arrays) for name, value in entries.items()}
        self._unwritten, self._is_empty = (tree, arrays), not snapshot
        if time.perf_counter() >= self._due:
            self.flush()

    def flush(self) -> None:
        """Write the last snapshot, whole or not at all."""
        if self._unwritten is None:
            return
        began, content = time.perf_counter(), io.BytesIO()
        tree, arrays = self._unwritten
        header = {
            "format_version": FORMAT_VERSION,
            "jaxsig": __version__,  # for the record: any release that knows the format goes on
            "search": self._identity,
            "snapshot": tree,
        }
        named: dict[str, Any] = {_HEADER: json.dumps(header).encode(), **arrays}
        np.savez(content, **named)
        try:
            write_whole({self.path: content.getvalue()})
            self._unwritten, self._failure = None, ""
        except OSError as error:
            self._failure = f"The checkpoint {self.path} could not be written: {error.strerror}."
        now = time.perf_counter()
        self._due = now + max(_INTERVAL, (now - began) / _OVERHEAD)

    def restored(self, name: str, like: Any, objective: Objective) -> Any:
        """A saved state, in the types of a fresh one."""
        assert self.saved is not None
        try:
            return _decoded(self.saved[name], self._arrays, like, objective)
        except (LookupError, TypeError, ValueError, AttributeError):
            raise self.refusal("holds a state that this method cannot take") from None

    @property
    def notes(self) -> list[str]:
        """What the result should say."""
        resumed = f"The search went on from its checkpoint, at iteration {self.iterations}."
        if self.restarts:
            resumed += (
                " It is of an earlier release, or its demand was computed again, so the method"
                " began anew from the best plan; the earlier rows of the history keep their totals."
            )
        return [note for note in (self._failure, resumed if self.saved else "") if note]

    def refusal(self, cause: str) -> CheckpointError:
        remedy = "add --restart (restart=True)" if is_checkpoint(self.path) else "delete it"
        return CheckpointError(f"{self.path} {cause}; to start afresh, {remedy}")

    def _read(self, problem: Problem) -> dict[str, Any] | None:
        try:
            file = self.path.open("rb")
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}") from None
        try:
            with file, np.lib.npyio.NpzFile(file) as stored:
                if stored.zip is None or stored.zip.testzip():  # NumPy may stop short of a checksum
                    raise zipfile.BadZipFile
                self._arrays = dict(stored)
            header = json.loads(self._arrays[_HEADER].item())
            if (version := header["format_version"]) not in range(1, FORMAT_VERSION + 1):
                raise self.refusal(f"is in format {version}, which this release cannot read")
            theirs, tree = header["search"], header["snapshot"]
            changed = [name for name, value in self._identity.items() if theirs.get(name) != value]
            if tree.keys() == {"groups"}:  # from `begin`: any search may take this file over
                self.groups = None if changed else _decoded(tree["groups"], self._arrays)
                return None
            is_old = version < FORMAT_VERSION
            saved = {
                name: node if name in ("state", "rounds") else _decoded(node, self._arrays)
                for name, node in (migrated(tree, version) if is_old else tree).items()
            }
            excused = may_differ(theirs, saved, problem) if is_old else ()
            if changed := [name for name in changed if name not in excused]:
                raise self.refusal(f"is of a search that differs in: {', '.join(changed)}")
            self.groups, self.restarts = saved.get("groups"), is_old or not _fits(saved, problem)
            return saved
        except CheckpointError:
            raise
        except Exception:  # a wrong byte can raise almost any error in zipfile or NumPy
            raise self.refusal("is damaged, or is not a checkpoint") from None


def _fits(saved: Mapping[str, Any], problem: Problem) -> bool:
    """Whether the stored values and routes hold here, as under a computed demand they may not."""
    return saved["pairs"] == roads_of(problem).id.hex() and np.allclose(
        saved["demand"], problem.demand, _ROUNDING, _ROUNDING
    )


def is_checkpoint(path: Path) -> bool:
    """Whether a file is one, of whatever search or release."""
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        return f"{_HEADER}.npy" in archive.namelist()
    return False


def _as_option(value: Any) -> Any:
    """Options that JSON lacks: arrays and records by their values, and the rest by name."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {x: getattr(value, x) for x in _fields(value) or ()}
    if hasattr(value, "tolist"):
        return value.tolist()
    return getattr(value, "__name__", type(value).__name__)


def _encoded(value: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    """A tree as JSON, with copies of its arrays set aside under their paths."""

    def each(items: Any) -> dict[str, Any]:
        return {key: _encoded(item, f"{name}/{key}", arrays) for key, item in items}

    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        data = jax.random.key_data(value)
        return {"key": each({"data": data, "kind": str(jax.random.key_impl(value))}.items())}
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
        while name in arrays:  # a key with a slash in it can spell another's path
            name += "'"
        arrays[name] = np.array(value)
        return {"jax" if isinstance(value, jax.Array) else "array": name}
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, Evaluation):
        solved = as_arrays(value._equilibria)
        return {
            "evaluation": each(
                {"splits": value.splits, "value": value.value, "equilibria": solved}.items()
            )
        }
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"dict": each(value.items())}
    if (fields := _fields(value)) is not None:
        return {"record": each((field, getattr(value, field)) for field in fields)}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [*each(enumerate(value)).values()]}
    raise InputError(
        f"a checkpoint cannot hold {name}, which is a {type(value).__name__}; keep a method's "
        "state in arrays, numbers, strings and evaluations, within named tuples, dataclasses, "
        "lists and dicts with text keys"
    )


def _decoded(
    node: Any, arrays: Mapping[str, np.ndarray], like: Any = None, objective: Any = None
) -> Any:
    """A record that `like` does not show comes back as a plain named tuple."""
    if not isinstance(node, dict):
        return node
    [(tag, content)] = node.items()
    if tag in ("array", "jax"):
        return arrays[content][()] if tag == "array" else jax.numpy.asarray(arrays[content])
    if tag in ("list", "tuple"):
        models = like if isinstance(like, list | tuple) and like else [None]
        items = [
            _decoded(x, arrays, models[min(at, len(models) - 1)], objective)
            for at, x in enumerate(content)
        ]
        return items if tag == "list" else tuple(items)
    likes = (
        dict(like)
        if isinstance(like, Mapping)
        else {x: getattr(like, x) for x in _fields(like) or ()}
    )
    named = {x: _decoded(item, arrays, likes.get(x), objective) for x, item in content.items()}
    match tag:
        case "dict":
            return named
        case "key":
            return jax.random.wrap_key_data(named["data"], impl=named["kind"])
        case "evaluation":
            problem = objective.problem
            solved = from_arrays(named["equilibria"], problem, roads_of(problem).id)
            return Evaluation(named["splits"], named["value"], solved)
        case "record" if _fields(like) is None:
            return namedtuple("Record", list(named))(**named)
        case "record" if dataclasses.is_dataclass(like) and named.keys() <= likes.keys():
            record = copy.copy(like)  # not made anew, as `__post_init__` has done its work
            for field, value in named.items():
                object.__setattr__(record, field, value)
            return record
        case "record":
            return type(like)(**likes | named)
    raise ValueError(tag)


def _fields(record: Any) -> tuple[str, ...] | None:
    """Of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(record):
        return tuple(field.name for field in dataclasses.fields(record))
    return getattr(record, "_fields", None)
