"""Chooses the one pass over a batch's samples that serves all the stages that are wanted.

The FFTs dominate the cost of a frame, so each frame should be transformed once. The planner joins
the spans of all the profiles that products declare. It also has the zone powers summed in that
pass, so that a product of 64 cells is screened for RFI without storing the other cells.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .batch import Batch, FusedPass, Plan, Stage
from .chain import Chain
from .stages import FrameProfiles, RowProfiles, ZonePowers


def plan_stages(stages: Iterable[Stage[Any]]) -> Plan:
    """Return the plan for the stages that one product declares."""
    stages = list(stages)
    passes = []
    for stage in stages:
        if isinstance(stage, FrameProfiles) and stage.chain.rows_are_frames:
            stage = RowProfiles.of(stage.chain)
        # In Doppler mode each span is fitted on its own, so spans cannot share a pass.
        if isinstance(stage, RowProfiles) and not stage.chain.setup.processing.doppler:
            with_zones = stage.chain.rows_are_frames and ZonePowers(stage.chain) in stages
            passes.append({stage.chain: FusedPass(stage.start, stage.stop, with_zones)})
    return merge_plans(passes)


def merge_plans(plans: Iterable[Plan]) -> Plan:
    """Return one plan that covers all of these, as when several streams share a radar."""
    plans = [plan for plan in plans if plan]
    if len(plans) == 1:
        return plans[0]
    merged: dict[Chain, FusedPass] = {}
    for plan in plans:
        for chain, wanted in plan.items():
            other = merged.get(chain, wanted)
            merged[chain] = FusedPass(
                min(wanted.start, other.start),
                max(wanted.stop, other.stop),
                wanted.zone_powers or other.zone_powers,
            )
    return merged


def following(batch: Batch, plan: Plan) -> Batch:
    """Return ``batch`` if its plan already covers ``plan``, or else its frames under ``plan``."""
    if batch.plan is plan:
        return batch
    for chain, wanted in plan.items():
        if (planned := batch.plan.get(chain)) is None or not planned.covers(wanted):
            return batch.with_plan(plan)
    return batch
