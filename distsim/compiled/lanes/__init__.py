"""This package runs a compiled model 16 replications at a time, one in each SIMD lane of the processor.

The technique is whole-function vectorization. Its input is the very LLVM code that the scalar path runs (the
ordinary loop, which makes one replication at a time). So each lane does the same operations in the same
order, and gets the same bits. The 16 replications that run together are a group.

A model passes through these modules in turn:

    routing       decides when to compile for lanes, and whether they pay; this is the entry point
    kernel        runs the stages below, and holds the machine code that results
    replication   builds one flat scalar function that seeds a stream and calls the model, with the help of
                  ``arguments``, ``steps``, ``exponential`` and ``linking``
    parsing       reads that function as basic blocks of instructions
    control_flow  orders the blocks, and finds their loops and where branches meet again
    divergence    finds the values that differ between lanes, and the blocks that only some lanes enter
    masking       writes the vector function's control flow
    widening      writes its instructions, with ``callees``, ``libm`` and ``routines`` for the calls

Lanes write nothing but outputs. So whenever one of them raises an exception, or reaches code that has no
vector form, the whole group can be abandoned and made again on the scalar path.
"""
