"""The layer between the engine and the experiments. Code that two kinds of experiment need lives here."""
