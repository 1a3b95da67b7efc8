"""What a released program may use must still be there.

``python -m tests.test_public > tests/samples/v1/public.txt`` adds to the promise. Its diff may
only add.
"""

import argparse
import contextlib
import importlib
import inspect
import tempfile
from pathlib import Path

from sinclair.service.cli import _parser
from sinclair.service.http.app import make_app
from sinclair.service.live.config import Config, ServerConfig
from sinclair.service.live.service import RadarService

PROMISED = Path(__file__).parent / "samples" / "v1" / "public.txt"
MODULES = (
    "dsp", "calib", "calib.polarimetry", "clients", "clients.wire",
    "service", "service.campaign", "service.cli", "service.simulator",
)  # fmt: skip


def arguments(function):
    """Positional ones carry their place. One that must be given ends in !."""
    try:
        parameters = [
            p for p in inspect.signature(function).parameters.values() if p.name != "self"
        ]
    except (TypeError, ValueError):
        return []
    return [
        f"{place if p.kind <= p.POSITIONAL_OR_KEYWORD else ''}{p.name}"
        + ("!" if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) else "")
        for place, p in enumerate(parameters)
    ]


def names():
    for module in (importlib.import_module(f"sinclair.{name}") for name in MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, [] if hasattr(thing, "__members__") else arguments(thing)
            ours = [kind for kind in getattr(thing, "__mro__", ()) if "sinclair" in kind.__module__]
            for member in sorted({member for kind in ours for member in vars(kind)}):
                if not member.startswith(("_", "model_")):
                    yield f"{path}.{member}", arguments(getattr(thing, member, None))


def commands(parser, path="sinclair"):
    yield path, [flag for action in parser._actions for flag in action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield from commands(command, f"{path} {name}")


def openapi():
    with tempfile.TemporaryDirectory() as folder:
        config = Config(server=ServerConfig(data_dir=folder), radars=())
        with contextlib.closing(RadarService(config, Path(folder))) as site:
            return make_app(site, lambda: True).openapi()


def routes():
    document = openapi()
    for path, methods in document["paths"].items():
        for method, route in methods.items():
            yield f"{method.upper()} {path}", [p["name"] for p in route.get("parameters", ())]
    for name, schema in document["components"]["schemas"].items():
        yield f"schema {name}", list(schema.get("properties", ()))


def surface():
    return dict((*names(), *commands(_parser()), *routes()))


def test_nothing_promised_has_gone_or_needs_more():
    now = surface()
    promised = [line.partition(":") for line in PROMISED.read_text().splitlines()]
    assert len(promised) > 100
    for name, _, listed in promised:
        then = listed.split()
        assert name in now, f"{name} has gone"
        assert {w.rstrip("!") for w in then} <= {w.rstrip("!") for w in now[name]}, name
        assert {w for w in now[name] if w.endswith("!")} <= set(then), name


if __name__ == "__main__":
    for name, words in surface().items():
        print(" ".join([f"{name}:", *words]))
