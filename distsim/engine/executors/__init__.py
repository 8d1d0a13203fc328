"""Where tasks run: in this thread, on threads, in worker processes, or on Ray."""
