"""Records array API arithmetic as typed expressions, and plans the passes that compute them.

`tracing` turns a function into an `Expression`. A `Loop` binds one to arrays. A `Deferred` array is
a loop whose operands may be `Pending` calls of primitives, and `scheduling` orders those into
passes. Nothing here knows a backend.
"""
