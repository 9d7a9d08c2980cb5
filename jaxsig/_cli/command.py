"""What every command shares: groups of options, and the meaning of its exit status."""

import functools
import inspect
from collections.abc import Callable
from enum import IntEnum
from typing import Any, get_type_hints, is_typeddict

import typer

from jaxsig._cli.terminal import complain
from jaxsig._errors import InputError


class Exit(IntEnum):
    DONE = 0
    FAILED = 1  # some run of a sweep
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


def command(function: Callable[..., Exit]) -> Callable[..., None]:
    """Adapt a function to typer.

    A parameter whose type is a TypedDict stands for one option a key. It receives only those that
    the user gave, so that each default lives in the library alone.
    """
    parameters, groups = [], {}
    for parameter in inspect.signature(function).parameters.values():
        parameter = parameter.replace(kind=parameter.KEYWORD_ONLY)
        if is_typeddict(parameter.annotation):
            keys = groups[parameter.name] = get_type_hints(
                parameter.annotation, include_extras=True
            )
            parameters += [
                parameter.replace(name=k, annotation=keys[k], default=None) for k in keys
            ]
        else:
            parameters.append(parameter)

    @functools.wraps(function)
    def run(**arguments: Any) -> None:
        for group, keys in groups.items():
            values = {key: arguments.pop(key) for key in keys}
            arguments[group] = {key: value for key, value in values.items() if value is not None}
        raise typer.Exit(_status_of(functools.partial(function, **arguments)).value)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _status_of(call: Callable[[], Exit]) -> Exit:
    try:
        return call()
    except InputError as error:
        for fault in error.faults:
            complain("error", fault)
        return Exit.BAD_INPUT
    except KeyboardInterrupt:
        complain("warning", "Interrupted.")
        return Exit.INTERRUPTED
