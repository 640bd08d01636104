"""A graph of forms as matrices and factorisations, and what the forms prove. It knows no tape.

| Job | Files, from the top down |
|---|---|
| The model as it is given | `graph`, `conditions`, `options`, `quadrature` |
| F and its derivatives | `sweeps`, `prologue`, `building`, `storage`; `nodes`, `solves`, `newton`; `derivatives` |
| The Hessian and the Jacobian as matrices | `blocks`, `curvature` |
| Matrices and factorisations | `library`, `structure`; `assembler`, `reals`, `algebra`; `operators`, `pinned` |
| Newton's equation for the control, factorised | `system`, `dense_system`; `saddle`, `schur`; `linearised` |
| The same by CG | `all_at_once`; `matched`, `recycled_cg`; `shifted`, `lumped` |
| Proofs from the forms | `convexity`, `kinks`; `ranges`, `degree`, `formulas` |
"""
