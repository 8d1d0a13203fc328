"""The scenarios of a sweep or a selection: reading them, labelling them, and binding them to the model."""
