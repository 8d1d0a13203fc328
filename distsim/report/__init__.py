"""Results for people: text, plots and HTML. Everything here works from the stored rows alone."""
