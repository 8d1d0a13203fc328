"""This package reads and checks what users supply: options, expressions, job files and saved tables.

Bad input raises ``InputError``, with a message that says what is wrong and what to do about it.
"""
