"""The flags and the signatures that users' programs rely on, as plain data.

After a release, store them: python -m tests.support.interface > tests/stored/interface-VERSION.json
"""

import ast
import dataclasses
import inspect
import json

import typer

import framefree
from framefree_cli.app import app


def flags(command=None, path="framefree"):
    """Return each command's arguments, in order, and its flags."""
    command = command or typer.main.get_command(app)
    described = {}
    for position, parameter in enumerate(command.params):
        if parameter.param_type_name == "argument":
            before = [p for p in command.params[:position] if p.param_type_name == "argument"]
            names = [f"argument {len(before) + 1}"]
        else:
            names = [*parameter.opts, *parameter.secondary_opts]
        described |= dict.fromkeys(names, _shape(parameter))
    commands = {path: described}
    if hasattr(command, "list_commands"):
        context = typer.Context(command)
        for name in command.list_commands(context):
            child = command.get_command(context, name)
            if not child.hidden:
                commands |= flags(child, f"{path} {name}")
    return commands


def _shape(parameter):
    words = ["switch" if getattr(parameter, "is_flag", False) else "value"]
    if parameter.multiple or parameter.nargs != 1:
        words.append("repeated")
    if parameter.required:
        words.append("required")
    return " ".join(words)


def signatures():
    """Return the parameters of each public function and method, and each class's attributes."""
    described = {}
    for name in framefree.__all__:
        public = getattr(framefree, name)
        if not inspect.isclass(public):
            described[name] = _parameters(public)
            continue
        described[name] = dict.fromkeys(_attributes(public), "attribute")
        if dataclasses.is_dataclass(public) or _is_ours(public.__init__):
            described[f"{name}()"] = _parameters(public)
        for attribute in _attributes(public):
            if _is_ours(method := getattr(public, attribute, None)):
                described[f"{name}.{attribute}"] = _parameters(method)
    return described


def _is_ours(function):
    return inspect.isfunction(function) and function.__module__.startswith("framefree")


def _attributes(public):
    ours = [base for base in public.__mro__ if base.__module__.startswith("framefree")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    return sorted(name for name in names if not name.startswith(("_", "model_")))


def _parameters(function):
    described = {}
    for position, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"position {position}"
        default = "required" if parameter.default is parameter.empty else repr(parameter.default)
        described[name] = f"{place}, {default}"
    if inspect.iscoroutinefunction(function):
        described["async"] = "yes"
    return described


def unread_parameters(function):
    """Return the parameters that the function's body never looks at."""
    function = inspect.unwrap(function)
    nodes = ast.walk(ast.parse(inspect.getsource(function)))
    read = {node.id for node in nodes if isinstance(node, ast.Name) and type(node.ctx) is ast.Load}
    return set(inspect.signature(function).parameters) - read


def interface():
    return flags() | signatures()


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1, sort_keys=True))
