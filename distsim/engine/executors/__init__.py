"""Where tasks run: in this thread, on threads, or on Ray."""
