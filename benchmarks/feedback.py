"""The loop of demos/feedback.py, with new parameters or a new problem at each step.

Usage: feedback.py STEPS [rebuild]
"""

import json
import sys
from functools import partial
from pathlib import Path
from time import process_time

DEMO = Path(__file__).parent.parent / "demos/feedback.py"
WARM_UP = 20  # steps


def resident_gigabytes() -> float:
    return int(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0]) / 1e6


def measure(steps: int, rebuild: bool) -> dict[str, float]:
    """Return the mean time and PDE solves of a step, and the most memory in each half of the run."""
    demo: dict = {}
    exec(DEMO.read_text().partition("\nresults, ")[0], demo)
    problem, gusts = demo["problem"], demo["gusts"]
    plate, guess = demo["Function"](demo["V"]), None
    seconds, solves, memory = [], [], []
    for step in range(WARM_UP + steps):
        if step % 8 == 0:
            a, b, warmth = gusts[step // 8 % len(gusts)]
            plate += warmth * demo["spot"](a, b)
        began = process_time()
        if rebuild:
            model = partial(demo["model"], start=plate)
            present = type(problem)(model, [demo["R"]] * demo["horizon"], **demo["settings"])
        else:
            present = problem.replace(parameters={"start": plate})
        result = present.solve(guess, progress=False)
        seconds.append(process_time() - began)
        solves.append(result.pde_solves)
        memory.append(resident_gigabytes())
        assert result.converged
        plate = demo["advanced"](plate, result.control[0])
        guess = result.control[1:] + result.control[-1:]
    half = WARM_UP + steps // 2
    found = {"seconds": sum(seconds[WARM_UP:]) / steps, "solves": sum(solves[WARM_UP:]) // steps}
    return found | {"first GB": max(memory[:half]), "second GB": max(memory[half:])}


if __name__ == "__main__":
    count, *words = sys.argv[1:]
    del sys.argv[1:]  # the demo reads them too
    print(json.dumps(measure(int(count), "rebuild" in words)))
