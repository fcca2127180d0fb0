# Matrices and what is done with them. An argument passed by pointer is a matrix of the workspace
# that takes the shape of the result. Nothing here allocates or checks a size.

cdef double TINY = tolerances.TINY


cdef inline Matrix view(double* data, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t down) nogil:
    cdef Matrix M
    M.data, M.rows, M.columns, M.down, M.across = data, rows, columns, down, 1
    return M


cdef inline Matrix transposed(Matrix M) nogil:
    """A view, good only as the left side of a product."""
    M.rows, M.columns, M.down, M.across = M.columns, M.rows, M.across, M.down
    return M


cdef inline double* row(Matrix M, Py_ssize_t i) nogil:
    return M.data + i * M.down


cdef inline Py_ssize_t padded(Py_ssize_t columns) nogil:
    return (columns + LANE - 1) // LANE * LANE


cdef inline void resize(Matrix* M, Py_ssize_t rows, Py_ssize_t columns) nogil:
    """Clear the padding too: it never reaches a result, but subnormal junk there would be slow."""
    cdef Py_ssize_t i, j, last_lane = padded(columns) - LANE
    M.rows, M.columns = rows, columns
    if columns % LANE:
        for i in range(rows):
            for j in range(LANE):
                row(M[0], i)[last_lane + j] = 0


cdef inline void clear(double* values, Py_ssize_t count) nogil:
    cdef Py_ssize_t i
    for i in range(count):
        values[i] = 0


cdef inline void set_zero(Matrix* M, Py_ssize_t size) nogil:
    M.rows = M.columns = size
    clear(M.data, size * M.down)


cdef inline void copy_rows(Matrix source, double* target, Py_ssize_t down) nogil:
    cdef Py_ssize_t i
    for i in range(source.rows):
        memcpy(target + i * down, row(source, i), source.columns * sizeof(double))


cdef inline void copy(Matrix source, Matrix* out) nogil:
    resize(out, source.rows, source.columns)
    copy_rows(source, out.data, out.down)


cdef inline void transpose(Matrix source, Matrix* out) nogil:
    cdef Py_ssize_t i, j
    resize(out, source.columns, source.rows)
    for i in range(source.columns):
        for j in range(source.rows):
            row(out[0], i)[j] = row(source, j)[i]


cdef void extend(Matrix* M, const double* diagonal, Py_ssize_t extra) nogil:
    """Turn M into blockdiag(M, diag(diagonal))."""
    cdef Py_ssize_t i, n = M.rows
    for i in range(n):
        clear(row(M[0], i) + n, padded(n + extra) - n)
    for i in range(n, n + extra):
        clear(row(M[0], i), padded(n + extra))
        row(M[0], i)[i] = diagonal[i - n]
    M.rows = M.columns = n + extra


cdef inline void read_diagonal(Matrix M, double* out) nogil:
    cdef Py_ssize_t i
    for i in range(M.rows):
        out[i] = row(M, i)[i]


cdef inline void symmetrise(Matrix M) nogil:
    cdef Py_ssize_t i, j
    cdef double mean
    for i in range(M.rows):
        for j in range(i):
            mean = 0.5 * row(M, i)[j] + 0.5 * row(M, j)[i]
            row(M, i)[j] = mean
            row(M, j)[i] = mean


cdef inline bint all_finite(const double* values, Py_ssize_t count) nogil:
    cdef Py_ssize_t i
    for i in range(count):
        if not fabs(values[i]) <= DBL_MAX:
            return False
    return True


cdef inline bint is_finite(Matrix M) nogil:
    cdef Py_ssize_t i
    for i in range(M.rows):
        if not all_finite(row(M, i), M.columns):
            return False
    return True


cdef inline double dot(const double* a, const double* b, Py_ssize_t count) nogil:
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(count):
        total += a[i] * b[i]
    return total


cdef inline void multiply(Matrix A, Matrix B, Matrix* out) nogil:
    product(&A, &B, out.data, ASSIGN)
    out.rows, out.columns = A.rows, B.columns


cdef inline void accumulate(Matrix A, Matrix B, double* out, int mode) nogil:
    if A.columns:
        product(&A, &B, out, mode)


# C = L D L', with ones on the diagonal of L.
cdef struct Factors:
    Matrix L
    Matrix U  # D L', whose diagonal holds the pivots D.
    double* reciprocals  # 1 / D, and zero for a row of C that depends on those above it.


cdef bint factorise(Factors* f, double tolerance) nogil:
    """Factorise the matrix held in f.U, and say whether it is positive definite."""
    cdef Py_ssize_t i, k
    cdef Matrix L = f.L, U = f.U
    cdef double least
    cdef bint definite = True
    for i in range(U.rows):
        least = tolerance * row(U, i)[i] + TINY / 2
        for k in range(i):
            row(L, i)[k] = row(U, k)[i] * f.reciprocals[k]
        accumulate(view(row(L, i), 1, i, 0), U, row(U, i), SUBTRACT)
        if row(U, i)[i] > least:
            f.reciprocals[i] = 1 / row(U, i)[i]
        else:
            f.reciprocals[i] = 0
            definite = False
    return definite


cdef void solve(const Factors* f, Matrix X) nogil:
    """Replace X by a solution Y of C Y = X. Dependent rows of a singular C get no weight."""
    cdef Py_ssize_t i, j, below
    cdef double reciprocal
    for i in range(X.rows):
        accumulate(view(row(f.L, i), 1, i, 0), X, row(X, i), SUBTRACT)
    for i in range(X.rows - 1, -1, -1):
        below = X.rows - i - 1
        accumulate(
            view(row(f.U, i) + i + 1, 1, below, 0),
            view(row(X, i + 1), below, X.columns, X.down),
            row(X, i),
            SUBTRACT,
        )
        reciprocal = f.reciprocals[i]
        for j in range(padded(X.columns)):
            row(X, i)[j] *= reciprocal
