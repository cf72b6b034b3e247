"""Faults that show only in some state, looked for without building the whole chain."""

from __future__ import annotations

import numpy as np

from markovc_compiler.analysis.probe import ray
from markovc_compiler.diagnostics import Diagnostic, warning
from markovc_compiler.expressions import build
from markovc_compiler.expressions.intervals import enclose
from markovc_compiler.expressions.tree import Expr
from markovc_compiler.model import Event, Model
from markovc_compiler.statespace.bounds import bounds
from markovc_compiler.statespace.explore import checked_stepper, explore_part
from markovc_compiler.statespace.values import start_state

_EXPLORED = 20_000
_MOST_RAYS = 200
_MOST_WARNINGS = 20


def validate(model: Model, thorough: bool = True) -> list[Diagnostic]:
    """Raise on a faulty rate in a reachable state; unless not `thorough`, warn of idle transitions.

    Interval arithmetic clears most rates in all states at once. The others are evaluated along
    the lines from the start, and in the states nearest to it. A solver checks those that it meets.
    """
    stepper = checked_stepper(model)
    few = len(model.events) <= _MOST_RAYS
    doubtful = not few or model.assertions or not all(_is_sound(model, e) for e in model.events)
    if not doubtful and not thorough:
        return []
    fired = np.zeros(len(model.events), dtype=bool)
    if few and not any(event.priority for event in model.events):
        start = np.array(start_state(model))
        longest = 2**21 // len(start) if doubtful else 2
        lines = np.concatenate(
            [start[None], *(ray(model, e, start, longest) for e in model.events)]
        )
        keys = stepper.packing.pack(lines[stepper.packing.inside(lines)])
        fired[stepper.successors(keys).steps.events] = True
        if fired.all() and (not doubtful or len(start) == 1):
            return []
    graph = explore_part(model, max(_EXPLORED, 2 * len(model.events)))
    fired[graph.events] = True
    idle = [e for e, seen in zip(model.events, fired, strict=True) if not seen]
    if not graph.complete:
        idle = [e for e in idle if _enclose(model, build.where(e.condition, e.intensity)) == (0, 0)]
    fix = "in every state that is reached its rate is 0, its condition fails or it does not fit"
    found = {e.span: warning("never-fires", f"`{e.name}` never fires", e.span, fix) for e in idle}
    return list(found.values())[:_MOST_WARNINGS]


def _enclose(model: Model, expr: Expr) -> tuple[object, object] | None:
    return enclose(expr, model.values, bounds(model))


def _is_sound(model: Model, event: Event) -> bool:
    parts = [(event.rate, False), *((f.value, f.role != "speed") for f in event.factors)]
    for expr, is_probability in parts:
        ends = enclose(expr, model.values, bounds(model))
        if not ends or ends[0] < 0 or (is_probability and ends[1] > 1) or ends[0] == np.inf:
            return False
    return True
