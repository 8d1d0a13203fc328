"""What users type and save: options, expressions, functions in files, tables."""
