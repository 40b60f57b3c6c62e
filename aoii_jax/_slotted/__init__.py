"""Slotted time, as a model for `_smdp`.

The source moves once per slot by the probabilities P. In a wrong slot the sensor may send, and the
update gets through with probability s. A cycle runs from one run of right slots to the next, and
the state of the decision process is the estimate j that it starts with. In here, ages and
thresholds count slots, and matrices are indexed [estimate, state].

    slot         what one wrong slot does, under each timing
    span, tail   the same slot many times by squaring, and for ever in closed form
    forward      policy evaluation: the cycles of any thresholds
    values       the optimality equation within a cycle, which the next three use
    estimate     policy improvement for per-estimate thresholds, with the values of `sending`
    pair         that for pair thresholds: a `pair_sweep` back from the `terminal` values
    late_pairs   the same where thresholds may not suffice
    single       the best single threshold
    models       each of those with its evaluation, under rare `restarts`
    solvers      the `policy_iteration` of each kind and its `answers`, as `_runtime` takes it
"""
