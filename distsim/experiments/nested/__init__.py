"""Nested (two-level) simulation estimates E[r(Z)], where the inputs Z are random and r must be simulated.

The method follows Andradóttir and Glynn, Computing Bayesian Means Using Simulation. Choose m *outer points*
z_i with weights w_i, estimate r(z_i) by an *inner run* of *effort* t, and take

    estimate = sum(w_i * r_t(z_i)),    at the cost c = m * t.

Its error has three parts (their equation 9): the inner noise, the inner bias, which is of order t ** -gamma,
and the outer error of integrating with m points. The *split* of c between m and t trades these against each
other. distsim adds small *pilot* stages that choose the split, and Richardson extrapolation of the bias.

A run is a sequence of stages, each with its own outer points. In a *uniform* stage every point gets the same
effort. Probabilities, quantiles and expected shortfalls of r(Z) use *adaptive* stages, which are in
``tails``. Start reading at ``estimator``.

Options
    experiment       the public class ``Nested``, which checks the options and reads the distribution of Z
    catalogue        lists the estimates that a run makes
Planning, on the driver
    estimator        the interface to the engine
    schedule         chooses the next stage, and divides the work between uniform and adaptive stages
    fixed_split      designs the uniform stages if the user gave m or t
    planner          designs them otherwise, for the least error that ``error_model`` predicts
    design           the record of what a stage samples
Sampling, on the workers
    sampler          makes one row for each outer point, whose contents ``layers`` defines
    outer_points     sizes and generates the point sets; ``quadrature`` has Simpson's and Gauss's rules
    inner_runs       calls the user's model; ``transforms`` applies functions to its outputs
    extrapolation    removes and measures the inner bias
    kinks            finds a transform's kink that the inner noise swamps, and bounds the bias that it leaves
Estimation, on the driver
    stage_estimate   summarises one uniform stage, whose variance comes from ``sampling_error``
    pooling          weights the uniform stages together, and gives any reason to distrust an interval
    analysis         joins both kinds of stage into intervals, derived values and bands
    effort_check     checks that the inner run's second argument is an effort, with which its noise falls
    noise_decay      measures how the inner noise falls with the effort, for that check
    declared_bias    checks that the inner runs have no bias, if the user said so
Reporting
    details, presenter, checkpoint
"""
