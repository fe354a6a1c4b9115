"""The methods behind the samplers and the profile likelihood. None of it needs Cobaya.

In the order in which `FastSampler` uses them:

- `target`: the posterior, as the other modules see it
- `peak` and `search`: the climb to one maximum, and the search for all of them
- `surrogate`, `dynamics` and `training`: a cheap stand-in for ln P, and how it is learnt
- `mixture`, `importance` and `exploration`: a view of the posterior from outside the chain
- `proposals`: the chain's moves
- `diagnostics`: the errors of what a chain quotes
"""
