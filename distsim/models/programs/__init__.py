"""Call an outside program as a model, and look after the programs that a Python model starts itself.

``command`` has the public class ``Command``, which only describes a call. When a run starts, ``preparing``
turns it into a ``program.Program``, which also has the files as they then are. ``placeholders`` fills in its
arguments and templates, and ``signature`` checks the parameters against those. ``input_files`` lists the
files of a call's folder, ``installed_files`` those that are used where they are, and ``outside_files`` those
that are only compared. ``command_model`` is the form of ``Model`` that calls a program, and
``failure_report`` describes a call that has failed.

``workspace`` holds what a run has on one machine: the calls' private folders, and the running programs.
``shared_copies`` gives those folders their large files. ``running_program`` starts and reads one process, and
``persistent`` talks to one that serves many calls. ``process_trees`` ends processes, and ``watchdog`` does so
when their owner has been killed.

For Python models, ``private_calls`` is the option ``workdir="private"``, ``wrapper_errors`` explains the
failure of a program that the model started, ``started_programs`` ends such a program at a timeout, and
``file_conflicts`` finds calls that use one file at once.
"""
