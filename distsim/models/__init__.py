"""Call the user's model: give each call its random stream and parameters, and read its outputs.

``model`` has the interface, which ``function_model`` and ``vectorized`` implement. ``params`` prepares each
call's parameters, ``reader`` turns returned values into named numbers, and ``guard`` applies the timeout.
``recording`` keeps a task's slow calls, in the form that ``call_records`` defines, so that none is repeated.

``programs`` calls outside programs. ``audit_events`` lets a worker see the files that a model opens.

``parameter_text`` converts the values of tables and job files. It learns what the model expects from
``parameter_types``, which reads the signature, and ``parameter_uses``, which reads the bytecode.

``shared_draws`` checks that the replications of a vectorized call have draws of their own, and ``table_keys``
finds the returned tables whose rows come in different orders.

``turns`` keeps the runs of several threads apart, by what ``model_sharing`` says they share. ``settings``
puts back what only some scenarios assign, which ``state_access`` finds. ``generators`` and ``global_state``
watch the generators other than ``rng``, and ``seeding`` checks that the replications' seeds differ.
"""
