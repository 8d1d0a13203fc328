"""Call the user's model: give each call its random stream and parameters, and read its outputs.

``model`` has the interface, which ``function_model`` and ``vectorized`` implement. ``params`` prepares each
call's parameters, ``reader`` turns returned values into named numbers, and ``guard`` applies the timeout.
``shared_draws`` checks that the replications of a vectorized call have draws of their own.
"""
