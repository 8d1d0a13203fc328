"""Several replications of a compiled model at once, each in its own lane of the vector registers.

The input is the very LLVM code that the scalar path runs, so each lane does the same operations in the same
order, and gets the same bits. In the order in which a model passes through them:

    choice.py       when to compile, and whether to go on: the way in
    kernel.py       the steps below, and the machine code that comes of them
    replication.py  one flat function that seeds a stream and calls the model, with `arguments.py`, `steps.py`
                    and `exponential.py`; `linking.py` joins the pieces
    program.py      that function as blocks of instructions
    flow.py         the order of the blocks, their loops, and where branches meet again
    divergence.py   which values differ between lanes, and which blocks only some lanes enter
    masking.py      the vector function's control flow
    widening.py     its instructions, with `functions.py`, `library.py` and `routines.py` for the calls

Lanes write nothing but outputs. So whenever one of them raises an exception, or reaches code that has no
vector form, the whole group is given up, and the scalar path makes it again.
"""
