"""Checkpoints of formats 1 to 3, as format 4. A result needs no migration: each format has only added to its facts.

Format 4 has the arrays of the earlier ones under the same names. The bound that format 3 saved is dropped, and is
proved again. "steps" is None if a solve had not reached its start, so that the plan has to be chosen anew.
"""

import math

import numpy as np

from dcocp.aliases import Array, Indices, Json

KEPT = ("value", "h", "parameters", "memory_error", "memory_modulus")
PROGRESS = ("eps", "largest", "limit", "rho", "curvature")
SEARCH = "branch and bound"  # among the solvers of format 3, which kept a budget's support if it had run


def migrated(old: Json, result: Json, arrays: dict[str, Array], owners: Indices, is_from_relaxation: bool) -> Json:
    """Return the facts of the resume group, and mend the arrays in place.

    `owners` has the constraint of each item. Before format 3, only the caller knows if the start was the relaxation.
    """
    has_searched = SEARCH in result.get("solvers", [])
    proved = old.get("proved", math.inf if is_from_relaxation else None)
    is_starting = old.get("relaxing", False)
    history = result["history"]
    new: Json = {
        "steps": None if is_starting else [],
        "is_from_relaxation": is_starting or proved is not None,
        "holds_support": has_searched,
        "has_lost_proof": not is_starting and proved is not None and (has_searched or proved > -math.inf),
        "u_is_incumbent": False,
        "seconds": history["time"][-1],
        "columns": ["multipliers"] if "constraints" in old else [],
        **{name: old[name] for name in KEPT if name in old},
    }
    if "trail" in arrays:
        new["progress"] = {name: old[name] for name in PROGRESS}
        new["progress"] |= {"restarted": old.get("restarted", 0), "betas": old["budgets"]}
        new["progress"] |= {"records": list(zip(*history.values(), strict=True))}
    if "constraints" in old:
        new["multipliers"] = _multipliers(old["constraints"], owners)

    # These bounds held each node on its side of a penalty's jump. Where they meet, the user's own are not known.
    is_held = arrays["lower"] == arrays["upper"]
    for side in ("lower", "upper"):
        arrays[side] = np.where(is_held, np.nan, arrays[side])
    return new


def _multipliers(old: Json, owners: Indices) -> Json:
    """The scales of the constraints are measured anew, and with them the first gammas."""
    is_early = "shared" not in old and "curvature" not in old  # of format 2, with one gamma for each constraint
    gammas = np.array(old["gammas"])[owners].tolist() if is_early else old["gammas"]
    return {"gammas": gammas, "first_gammas": gammas, "residuals": [math.inf] * len(gammas), "stalls": old["stalls"]}
