"""Interfaces, hooks, the registry, and the values that the stages exchange.

The sections of Hudson et al. (2024) are implemented in these modules:

    3.1        pseudo-outcome, influence values   core.nuisances
    3.1, 4.2   estimators                         builtins.estimators
    3.2, 4.3   test, bootstrap                    engine.supremum, builtins.bootstraps
    4.1        basis, kappa                       numerics.sobolev, builtins.classes.sobolev
    4.2        supremum                           engine.roughness
    4.2        learners                           hal, builtins.learners.exposure.kernel
    4.4        band                               builtins.bands.inversion
    5.1        simulation                         builtins.scenarios.paper
"""
