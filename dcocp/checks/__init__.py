"""Whether dcocp has read the user's model rightly.

| When | What | Where |
|---|---|---|
| A problem is built | A tape that has missed a step or a parameter is refused. | `screen.py`, `lost_parameters.py` |
| The same | Likely slips get a warning. | `pitfalls.py` |
| The user asks | Taylor tests, and comparisons with replay and the model | `check.py` |
| The same | A penalty's subgradient and value are tested against its h. | `penalty.py` |
| A solve has ended | The model itself confirms F's value and slope at the result. | `verify.py` |

The model is tried at the controls of `probe.py`.
"""
