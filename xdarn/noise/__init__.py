"""Random perturbations of a state: once, to make an ensemble, or again and again as the noise of a model.

`declaration` has `Noise`, which says what is wanted, and `fields` draws it. `perturbation` makes an ensemble,
and `evolution` adds noise during a forecast.
"""
