"""The command ``sinclair remote calibrate``, which leads an operator through the wizard.

The wizard itself runs in the service, whose routes call it the ``procedure``. It has a step for
each target. This module shows each step's instruction, waits for the operator, and has the service
capture the target. It then has the calibration solved, verified on a test target, and activated.
The service keeps the progress, so the command can be left and resumed. Prompts go to standard
error, which leaves standard output for the result.
"""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from http import HTTPStatus
from pathlib import Path
from typing import Any

from ....clients import Client, ServiceError
from ...core.errors import InputError
from ...core.support.text import read_toml
from .text import format_table, print_safely

Json = dict[str, Any]


def calibrate(client: Client, arguments: Namespace) -> tuple[Any, str]:
    """Start, resume or abandon the wizard, and return its state with a closing message."""
    radar = arguments.radar
    if arguments.abandon:
        return client.abandon_procedure(radar), "The calibration is abandoned."
    if arguments.method is not None:
        targets = arguments.targets and _read_targets(arguments.targets)
        options = {"name": arguments.name, "range_m": arguments.range_m, "targets": targets}
        if arguments.reference_range_m is not None:  # an older service does not know this key
            options["reference_range_m"] = arguments.reference_range_m
        state = client.start_procedure(radar, arguments.method, **options)
    elif (state := _unfinished_wizard(client, radar)) is None:
        methods = client.methods(radar)
        rows = ((_method_label(method), method["title"]) for method in methods)
        return methods, "No calibration is under way. Name a method:\n" + format_table((), rows)
    state = _WizardDialogue(client, arguments, state).run()
    if state["stage"] != "done":
        return state, f"Not activated. To go on: sinclair remote calibrate {radar}"
    return state, f"{state['calibration']['id']} is active."


def _method_label(method: Json) -> str:
    return f"{method['name']} (recommended)" if method["recommended"] else str(method["name"])


def _read_targets(path: Path) -> Json:
    """Read the targets' TOML file, and refuse the values that JSON cannot carry."""
    targets = read_toml(path)
    try:
        json.dumps(targets, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(f"{path} holds a date, inf or nan, which no target takes") from None
    return targets


def _unfinished_wizard(client: Client, radar: str) -> Any:
    """Return the state of the radar's unfinished wizard, or None if there is none."""
    try:
        state = client.procedure(radar)
    except ServiceError as error:
        if error.status != HTTPStatus.NOT_FOUND:
            raise
        return None
    return None if state["stage"] == "done" else state


class _WizardDialogue:
    """One sitting of an operator at the wizard. ``state`` is the wizard as the service gave it."""

    def __init__(self, client: Client, arguments: Namespace, state: Json) -> None:
        self._client = client
        self._arguments = arguments
        self._state = state
        self._radar: str = arguments.radar
        # A simulated radar has a scene, in which the service can place each target itself.
        self._rehearsal = client.status(self._radar)["has_scene"]
        # The revision is read at the start, so that a colleague's activation in the meantime is not
        # overwritten.
        self._revision = client.activation(self._radar)["revision"]
        self._skipped: set[str] = set()

    def run(self) -> Json:
        """Go on until the end, or until the operator leaves. Return the wizard's last state."""
        try:
            if (name := self._arguments.redo) is not None:
                self._capture(self._step(name))
            while (step := self._next_step()) is not None:
                self._capture(step)
            self._finish()
        except EOFError:  # the operator typed q or Ctrl-D
            _show("")
        return self._state

    def _step(self, name: str) -> Json:
        steps: dict[str, Json] = {step["name"]: step for step in self._state["steps"]}
        if name not in steps:
            raise InputError(f"no step is named {name!r}; the steps are {', '.join(steps)}")
        return steps[name]

    def _next_step(self) -> Json | None:
        """Return the next step that the solution needs and that was not skipped, or None."""
        if self._state["stage"] != "capture":
            return None
        steps = self._state["steps"]
        later = steps[steps.index(self._step(self._state["next_step"])) :]
        wanted = (
            s for s in later if not (s["test"] or s["name"] in self._skipped or _is_usable(s))
        )
        return next(wanted, None)

    def _capture(self, step: Json) -> None:
        """Prompt for one step and capture it. The operator may skip it, or redo a weak capture."""
        name = step["name"]
        skippable = step["optional"] or step["test"]
        _show(f"\n{name}: {step['instruction']}")
        choices = "Enter captures, s skips, q leaves" if skippable else "Enter captures, q leaves"
        if self._ask(choices, ("", "s") if skippable else ("",)) == "s":
            self._skipped.add(name)
            return
        if self._rehearsal:
            self._client.place_target(self._radar, name)
        self._state = self._client.capture_target(self._radar, name, self._arguments.frames)
        report = self._step(name)["report"]
        _show(f"  {report['verdict']}: {report['detail']}")
        if report["verdict"] == "bad" and self._arguments.yes:
            raise InputError(f"the capture of {name} is no use: {report['detail']}")
        if report["verdict"] == "weak" and self._ask("Enter keeps it, r redoes", ("", "r")):
            self._capture(step)

    def _finish(self) -> None:
        """Solve, verify, and activate the calibration if the operator agrees."""
        if self._state["calibration"] is None:
            self._state = self._client.solve_procedure(self._radar)
        _show("\n" + self._state["calibration"]["summary"])
        self._verify()
        self._show_verification()
        if self._arguments.yes or self._ask("Activate it? y or n", ("y", "n")) == "y":
            self._state = self._client.activate_procedure(self._radar, self._revision)

    def _verify(self) -> None:
        """Capture the test targets, and raise ``InputError`` if the calibration fails on one."""
        while self._state["stage"] == "verify" and self._state["next_step"] not in self._skipped:
            self._capture(self._step(self._state["next_step"]))
            if (check := self._state["verification"]) is not None and not check["passed"]:
                raise InputError(
                    f"verification failed: {check['detail']} Nothing was activated. Check the "
                    "target and run this again, or take a step again with --redo STEP"
                )

    def _show_verification(self) -> None:
        """Show the verification's outcome, and the calibration's notes and warnings after it."""
        check = self._state["verification"]
        if check is None:
            _show("\nNot verified.")
            return
        _show(f"\nVerification: {check['detail']}")
        report = self._state["calibration"]["report"] or {}
        for note in report.get("notes", ()):
            _show(f"Note: {note}")
        for warning in report.get("warnings", ()):
            _show(f"Warning: {warning}")

    def _ask(self, question: str, answers: tuple[str, ...]) -> str:
        """Ask until the first letter of the reply is one of ``answers``, where "" is Enter.

        A reply of q raises ``EOFError``. With ``--yes`` nothing is asked, and the answer is "".
        """
        while not self._arguments.yes:
            print(f"  [{question}] ", end="", file=sys.stderr, flush=True)
            if (answer := input().strip().lower()[:1]) == "q":
                raise EOFError
            if answer in answers:
                return answer
        return ""


def _is_usable(step: Json) -> bool:
    """Return whether a step has been captured, and well enough to be used."""
    return step["report"] is not None and step["report"]["verdict"] != "bad"


def _show(text: str) -> None:
    """Print a line on standard error. Empty text ends the line that a prompt left open."""
    print_safely(text or " ", sys.stderr)
