"""Read the outputs of a simulation from the text that an outside program has printed.

``reading`` finds the outputs among the other text, and refuses whatever could mean two things. ``numbers``
knows how languages spell a number, ``named_lines`` reads lines such as ``wait = 3.2``, ``json_values`` reads
JSON, and ``tables`` recognizes a table.
"""
