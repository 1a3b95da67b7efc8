"""How the results in one folder differ from those in another."""

import json
import math

import numpy as np

VOLATILE = ("created", "software", "history", "date_created", "events")
MOST_LISTED = 8


def compare_folders(before, after, tolerance):
    """``{case: [difference, ...]}`` for each case in ``after`` that differs from ``before``."""
    changed = {}
    for path in sorted(after.glob("*.json")):
        old, new = (json.loads((folder / path.name).read_text()) for folder in (before, after))
        found = list(compare_fields(old, new, tolerance))
        arrays = path.with_suffix(".npz").name
        with np.load(before / arrays) as old, np.load(after / arrays) as new:
            for name in old:
                difference = compare_arrays(old[name], new.get(name), tolerance)
                found += [f"{name}: {difference}"] if difference else []
        if len(found) > MOST_LISTED:
            found[MOST_LISTED:] = [f"and {len(found) - MOST_LISTED} more"]
        if found:
            changed[path.stem] = found
    return changed


def compare_fields(old, new, tolerance, path=""):
    """Yield each place in the JSON value ``old`` that ``new`` has changed or dropped."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            if key not in new:
                yield f"{path}/{key} has gone"
            elif key not in VOLATILE:
                yield from compare_fields(old[key], new[key], tolerance, f"{path}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from compare_fields(*pair, tolerance, f"{path}/{index}")
    elif isinstance(old, float) and isinstance(new, float):
        both_nan = math.isnan(old) and math.isnan(new)
        if not both_nan and not math.isclose(old, new, rel_tol=tolerance, abs_tol=1e-12):
            yield f"{path}: {old:.8g} became {new:.8g}"
    elif old != new:
        yield f"{path}: {old!r:.300} became {new!r:.300}"


def compare_arrays(old, new, tolerance):
    """Say how ``new`` differs from ``old``, or return None if it does not."""
    if new is None:
        return "has gone"
    if old.shape != new.shape or old.dtype.kind != new.dtype.kind:
        return f"{old.dtype}{list(old.shape)} became {new.dtype}{list(new.shape)}"
    if old.dtype.kind not in "fc":
        count = np.count_nonzero(old != new)
        return f"{count} of {old.size} values differ" if count else None
    finite = np.isfinite(old)
    if count := np.count_nonzero(finite != np.isfinite(new)):
        return f"{count} of {old.size} values have become, or are no longer, NaN"
    error = np.abs(old[finite] - new[finite]).max(initial=0)
    peak = np.abs(old[finite]).max(initial=0)
    return (
        f"off by up to {error:.3g}, of a peak of {peak:.3g}" if error > tolerance * peak else None
    )
