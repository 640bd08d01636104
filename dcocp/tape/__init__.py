"""Recording a model, translating its tape into a graph, and replay. Only this room knows pyadjoint.

| Job | Files, from the top down |
|---|---|
| F, as the other rooms see it | `functional`, `outer`, `compiled` |
| Newton's equation for the control | `newton_routes`, `newton_system`, `dense_model` |
| The user's model | `originals`, `users_tape`, `parameters` |
| One run of it, as a `Recording` | `recorder`, `hooks`, `detours`; `recording`, `entries`, `requests`, `snapshots` |
| That recording as a graph | `translation`, `sketch`; `forms`, `solves`, `equations`, `sums`, `replay` |
| Words for the user | `comparison`, `kinks`, `facets` |
"""
