"""The last phase of a solve: what is returned, and what may be said of it.

evidence      chooses the control, and has the checker and the user's own model examine it
judge         sets the status and the optimality from that
results       makes the `Result`
certificate   a bound for any control
kkt           the paper's residual
"""
