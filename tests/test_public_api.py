"""The public names, arguments and flags are kept for good: public_api.txt only
grows."""

import dataclasses
import enum
import inspect
import typing
from pathlib import Path

import control
import scipy.signal

import jaxmm
from jaxmm._cli.arguments import make_parser


def signature(function):
    parameters = [
        p.replace(annotation=p.empty, default=p.default if is_plain(p.default) else ...)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def is_plain(default):
    return default is inspect.Parameter.empty or isinstance(
        default, str | int | float | None
    )


def members(kind):
    names = (
        {field.name for field in dataclasses.fields(kind)}
        if dataclasses.is_dataclass(kind)
        else set()
    )
    for base in kind.__mro__:
        names |= set(vars(base)) if base.__module__.startswith("jaxmm") else set()
    for name in sorted(name for name in names if not name.startswith("_")):
        member = inspect.getattr_static(kind, name, None)
        member = getattr(member, "method", member)
        yield name + (signature(member) if inspect.isfunction(member) else "")


def surface(module):
    names = getattr(module, "__all__", None) or [n for n in vars(module) if n[0] != "_"]
    for name in sorted(names):
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from surface(value)
        elif typing.get_args(value):
            yield path
        elif not inspect.isclass(value):
            yield path + signature(value)
        elif issubclass(value, enum.Enum):
            yield from (f"{path}.{member.name} = {member.value}" for member in value)
        elif issubclass(value, Exception):
            yield f"{path}({value.__base__.__name__})"
        else:
            yield path + signature(value.__init__)
            yield from (f"{path}.{member}" for member in members(value))


def flags():
    commands = next(a for a in make_parser()._actions if a.dest == "command").choices
    for name, parser in commands.items():
        for action in parser._actions:
            yield f"jaxmm {name} {(action.option_strings or [action.metavar])[-1]}"


def test_the_public_api_is_as_pinned():
    pinned = Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()
    assert [*surface(jaxmm), *flags()] == pinned


def functions(module):
    names = getattr(module, "__all__", None) or [n for n in vars(module) if n[0] != "_"]
    for value in (getattr(module, name) for name in names):
        if inspect.ismodule(value):
            yield from functions(value)
        elif inspect.isclass(value):
            names = (n for n in dir(value) if n[0] != "_" or n in SPECIAL)
            found = (inspect.getattr_static(value, name, None) for name in names)
            found = (inspect.unwrap(getattr(x, "method", x)) for x in found)
            yield from filter(inspect.isfunction, found)
        elif not typing.get_args(value):
            yield inspect.unwrap(value)


SPECIAL = "__init__", "__call__", "__getitem__"


def test_no_public_argument_is_any():
    ours = [f for f in functions(jaxmm) if f.__module__.startswith("jaxmm")]
    assert jaxmm.reduce in ours and len(ours) > 80
    for function in ours:
        for name, parameter in inspect.signature(function).parameters.items():
            kinds = parameter.annotation, *typing.get_args(parameter.annotation)
            vague = any(kind in (typing.Any, "Any", parameter.empty) for kind in kinds)
            assert name in ("self", "cls") or not vague, (function.__qualname__, name)


def test_every_kind_of_plant_is_a_plant():
    plants = (
        jaxmm.StateSpace(-1, 1, 1),
        jaxmm.Simulator(lambda t, x, u: u - x, lambda t, x, u: x, 0.0, inputs=1),
        jaxmm.BlackBox(abs, 0.1),
        control.nlsys(lambda t, x, u, _: u - x, None, inputs=1, states=1),
        jaxmm.Record([0, 1, 0], [0, 0, 1]),
        scipy.signal.lti([1], [1, 1]),
        control.tf([1], [1, 1]),
        jaxmm.StateSpace(-1, 1, 1).to_pymor(),
    )
    assert all(isinstance(plant, jaxmm.Plant) for plant in plants)
    assert not isinstance([[-1.0]], jaxmm.Plant)
