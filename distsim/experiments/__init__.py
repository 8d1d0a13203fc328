"""One module or folder an experiment: what a unit of work is, and how summaries become estimates."""
