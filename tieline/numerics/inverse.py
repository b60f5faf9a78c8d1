"""The entries of a matrix's inverse that lie on its factor's pattern (Takahashi, Fagan and Chin, 1973)."""

import numpy as np

from tieline.numerics.arithmetic import add, load_block, load_pair, store, subtract, times
from tieline.numerics.arrays import Field, Floats, Indices
from tieline.numerics.blocks import transposed
from tieline.numerics.compile import kernel
from tieline.numerics.factor import Factor


def sparse_inverse(factor: Factor, kept: Floats) -> Floats:
    """`kept` is the inverse on the kept columns, which whoever eliminates them has worked out."""
    pattern, inverse = factor.pattern, np.zeros(factor.blocks.shape)
    inverse[pattern.kept_blocks] = kept
    _invert(pattern.eliminated, pattern.start, pattern.row, pattern.rank, factor.blocks, factor.reciprocals, inverse)
    return inverse


@kernel
def _invert(
    eliminated: int, start: Indices, row: Indices, rank: Indices, a: Field, reciprocals: Field, z: Floats
) -> None:
    """Z[I, k] = -Z[I, I] L[I, k] E, where I are the rows of column k and E inverts L's diagonal block."""
    for k in range(eliminated - 1, -1, -1):
        first, end = np.int64(start[k]) + 1, np.int64(start[k + 1])
        for p in range(first, end):
            # The rows of column k from p on are among those of p's own column, in the same order.
            s, below = np.int64(start[rank[row[p]]]), load_block(a, p)
            total = subtract(load_block(z, p), times(load_block(z, s), below))
            for q in range(p + 1, end):
                s += 1
                while row[s] != row[q]:
                    s += 1
                known = load_block(z, s)
                store(z, q, subtract(load_block(z, q), times(known, below)))
                total = subtract(total, times(transposed(known), load_block(a, q)))
            store(z, p, total)
        e = (1.0, 0.0, -load_block(a, start[k])[2], 1.0)
        r = load_pair(reciprocals, row[start[k]])
        inner = (0.0, 0.0, 0.0, 0.0)
        for p in range(first, end):
            inner = subtract(inner, times(transposed(load_block(a, p)), load_block(z, p)))
            store(z, p, times(load_block(z, p), e))
        d = times(transposed(e), times(add(inner, (r[0], 0.0, 0.0, r[1])), e))
        store(z, start[k], (d[0], d[2], d[2], d[3]))
