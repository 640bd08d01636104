"""A solve from its arguments to its result: the four phases in order, and the checkpoint that can stand between them.

solve         the phases
certifying    the same start and the same checker, for a control that the user brings
checkpoint    a `State` as a file
fingerprint   what tells one problem's checkpoint from another's
monitor       the progress bar and the log
"""
