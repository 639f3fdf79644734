"""Describes the public interface. Run at a release, it prints that release's record:

python tests/released/interface.py > tests/released/interface_<commit>.json
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
from operator import attrgetter

import invtap
from invtap.cli import main

COMMANDS = ("check", "assign", "estimate", "curve", "demo")


def arguments(function):
    """A row an argument: its name, its kind, and its default where that is a plain value."""
    rows = []
    for parameter in inspect.signature(function).parameters.values():
        default = "required" if parameter.default is parameter.empty else "optional"
        if isinstance(parameter.default, str | int | float | None):
            default = repr(parameter.default)
        rows.append(f"{parameter.name} {parameter.kind.name} {default}")
    return rows


def members(thing):
    """The public attributes of a class, or of an object and its class."""
    names = set(dir(thing))
    if dataclasses.is_dataclass(thing):
        names |= {field.name for field in dataclasses.fields(thing)}
    return sorted(name for name in names if not name.startswith("_"))


def flags(command):
    """Each flag in a command's help, with its choices."""
    shown = io.StringIO()
    with contextlib.redirect_stdout(shown), contextlib.suppress(SystemExit):
        main([command, "--help"])
    usage = shown.getvalue().partition("\n\n")[0]
    found = []
    for flag, choices in re.findall(r"(--[a-z-]+)(?: \{([^}]*)\})?", usage):
        found += [f"{flag} {choice}".strip() for choice in choices.split(",")]
    return found


def results():
    """One object of each kind that the functions return."""
    network, demand = invtap.generate_city()
    flows = invtap.assign(network, demand)
    fit = invtap.estimate(flows.scenario, flows.flow)
    matched = invtap.demo()
    objects = {
        "scenario": flows.scenario,
        "observation": fit.observations[0],
        "part": fit.parts[""],
        "anarchy": invtap.price_of_anarchy(network, demand),
        "diagnosis": invtap.check(network),
    }
    found = {name: members(thing) for name, thing in objects.items()}
    for each in (fit, matched):
        found[f"{each.method} settings"] = sorted(each.settings)
        found[f"{each.method} diagnostics"] = sorted(each.diagnostics)
    return found


def describe(names):
    """The signature of each name and of its methods, and the members of each class."""
    signatures, classes = {}, {}
    for name in names:
        thing = attrgetter(name)(invtap)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            classes[name] = [base.__name__ for base in thing.__mro__]
        elif inspect.isclass(thing):
            classes[name] = members(thing)
            signatures[name] = arguments(thing)
            for member in classes[name]:
                method = getattr(thing, member, None)
                if inspect.isfunction(method) or inspect.ismethod(method):
                    signatures[f"{name}.{member}"] = arguments(method)
        elif callable(thing):
            signatures[name] = arguments(thing)
    return signatures, classes


if __name__ == "__main__":
    names = [name for name in invtap.__all__ if name not in ("datasets", "paper")]
    for module in ("datasets", "paper"):
        names += [f"{module}.{name}" for name in getattr(invtap, module).__all__]
    signatures, classes = describe(names)
    record = {"names": names, "signatures": signatures, "members": classes, "results": results()}
    record["flags"] = {command: flags(command) for command in COMMANDS}
    print(json.dumps(record, indent=1))
