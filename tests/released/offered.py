"""Every name that a program can rely on, a line each: functions, flags, routes and settings."""

import inspect

import typer

import volfeed
from volfeed.cli.commands import app
from volfeed.config.settings import Settings


def offered(openapi):
    return {*_library(), *_commands(), *_routes(openapi), *_settings()}


def _library():
    for name in volfeed.__all__:
        own = getattr(volfeed, name)
        yield f"python {name}"
        if inspect.isfunction(own):
            yield from _parameters(name, own)
            continue
        if name in ("Calibrator", "Client"):  # users make no other class themselves
            yield from _parameters(name, own.__init__)
        inherited = dir(Exception) if issubclass(own, Exception) else ()
        for member, value in inspect.getmembers(own):
            if not (member.startswith("_") or member in inherited):
                yield f"python {name}.{member}"
                if inspect.isfunction(value):
                    yield from _parameters(f"{name}.{member}", value)


def _parameters(name, function):
    for place, own in enumerate(inspect.signature(function).parameters.values()):
        yield f"python {name}({own.name})"
        if own.kind is own.POSITIONAL_OR_KEYWORD:
            yield f"python {name}({own.name}) at {place}"
        if own.default is not own.empty:
            yield f"python {name}({own.name}) optional"


def _commands():
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            yield from (f"command {name} {flag}" for flag in parameter.opts)


def _routes(openapi):
    for path, methods in openapi["paths"].items():
        for method, route in methods.items():
            yield f"route {method} {path}"
            yield from (
                f"route {method} {path} {own['name']}" for own in route.get("parameters", ())
            )


def _settings():
    """By each table's keys alone, as the classes that hold them may be renamed."""
    schema = Settings.model_json_schema()

    def keys(node, path):
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
        for name, own in node.get("properties", {}).items():
            yield f"setting {path}{name}"
            yield from keys(own, f"{path}{name}.")
        inner = [node.get("items"), node.get("additionalProperties")]
        for own in (*inner, *node.get("anyOf", ()), *node.get("oneOf", ())):
            if isinstance(own, dict):
                yield from keys(own, path)

    return keys(schema, "")
