"""The penalties, and the regulariser that holds them as a flat list of terms.

Most are weight ||u||_1 - h(u) with h convex. `Group` puts such a penalty on the sizes of groups, and `TV` is convex.
`L0` and `Levels` are discontinuous: they have that form only while the support, or the level, is fixed.
"""
