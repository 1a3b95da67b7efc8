"""``sinclair remote calibrate``. The service keeps the progress, so it can be left and resumed."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from ....clients import Client, ServiceError
from ...core.errors import InputError
from ...core.support.text import read_toml
from .text import say, table

Json = dict[str, Any]


def calibrate(client: Client, arguments: Namespace) -> tuple[Any, str]:
    radar = arguments.radar
    if arguments.abandon:
        return client.abandon_procedure(radar), "The calibration is abandoned."
    if arguments.method is not None:
        targets = arguments.targets and _read_targets(arguments.targets)
        options = {"name": arguments.name, "range_m": arguments.range_m, "targets": targets}
        state = client.start_procedure(radar, arguments.method, **options)
    elif (state := _under_way(client, radar)) is None:
        methods = client.methods(radar)
        rows = ((m["name"] + " (recommended)" * m["recommended"], m["title"]) for m in methods)
        return methods, "No calibration is under way. Name a method:\n" + table((), rows)
    state = _Guide(client, arguments, state).run()
    if state["stage"] != "done":
        return state, f"Not activated. To go on: sinclair remote calibrate {radar}"
    return state, f"{state['calibration']['id']} is active."


def _read_targets(path: Path) -> Json:
    targets = read_toml(path)
    try:
        json.dumps(targets, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(f"{path} holds a date, inf or nan, which no target takes") from None
    return targets


def _under_way(client: Client, radar: str) -> Any:
    try:
        state = client.procedure(radar)
    except ServiceError as error:
        if error.status != 404:
            raise
        return None
    return None if state["stage"] == "done" else state


class _Guide:
    def __init__(self, client: Client, arguments: Namespace, state: Json) -> None:
        self._client, self._arguments, self._state = client, arguments, state
        self._radar: str = arguments.radar
        self._rehearsal = client.status(self._radar)["has_scene"]
        # Taken now, so that a colleague's activation in the meantime is not overwritten.
        self._revision = client.activation(self._radar)["revision"]
        self._skipped: set[str] = set()

    def run(self) -> Json:
        try:
            if (name := self._arguments.redo) is not None:
                self._capture(self._step(name))
            while (step := self._wanted()) is not None:
                self._capture(step)
            self._finish()
        except EOFError:
            _tell("")
        return self._state

    def _step(self, name: str) -> Json:
        steps: dict[str, Json] = {step["name"]: step for step in self._state["steps"]}
        if name not in steps:
            raise InputError(f"no step is named {name!r}; the steps are {', '.join(steps)}")
        return steps[name]

    def _wanted(self) -> Json | None:
        if self._state["stage"] != "capture":
            return None
        steps = self._state["steps"]
        later = steps[steps.index(self._step(self._state["next_step"])) :]
        wanted = (s for s in later if not (s["test"] or s["name"] in self._skipped or _usable(s)))
        return next(wanted, None)

    def _capture(self, step: Json) -> None:
        name, skippable = step["name"], step["optional"] or step["test"]
        _tell(f"\n{name}: {step['instruction']}")
        choices = "Enter captures" + ", s skips" * skippable + ", q leaves"
        if self._ask(choices, ("", "s") if skippable else ("",)) == "s":
            self._skipped.add(name)
            return
        if self._rehearsal:
            self._client.place_target(self._radar, name)
        self._state = self._client.capture_target(self._radar, name, self._arguments.frames)
        report = self._step(name)["report"]
        _tell(f"  {report['verdict']}: {report['detail']}")
        if report["verdict"] == "bad" and self._arguments.yes:
            raise InputError(f"the capture of {name} is no use: {report['detail']}")
        if report["verdict"] == "weak" and self._ask("Enter keeps it, r redoes", ("", "r")):
            self._capture(step)

    def _finish(self) -> None:
        if self._state["calibration"] is None:
            self._state = self._client.solve_procedure(self._radar)
        _tell("\n" + self._state["calibration"]["summary"])
        while self._state["stage"] == "verify" and self._state["next_step"] not in self._skipped:
            self._capture(self._step(self._state["next_step"]))
            if (check := self._state["verification"]) is not None and not check["passed"]:
                raise InputError(
                    f"verification failed: {check['detail']} Nothing was activated. Check the "
                    "target and run this again, or take a step again with --redo STEP"
                )
        check = self._state["verification"]
        _tell("\n" + ("Not verified." if check is None else f"Verification: {check['detail']}"))
        report = self._state["calibration"]["report"] or {}
        for kind in ("notes", "warnings") if check is not None else ():
            for text in report.get(kind, ()):
                _tell(f"{kind[:-1].capitalize()}: {text}")
        if self._arguments.yes or self._ask("Activate it? y or n", ("y", "n")) == "y":
            self._state = self._client.activate_procedure(self._radar, self._revision)

    def _ask(self, question: str, answers: tuple[str, ...]) -> str:
        while not self._arguments.yes:
            print(f"  [{question}] ", end="", file=sys.stderr, flush=True)
            if (answer := input().strip().lower()[:1]) == "q":
                raise EOFError
            if answer in answers:
                return answer
        return ""


def _usable(step: Json) -> bool:
    return step["report"] is not None and step["report"]["verdict"] != "bad"


def _tell(text: str) -> None:
    say(text or " ", sys.stderr)
