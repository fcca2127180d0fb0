# The loops that take nearly all the time. They are in C because they work on lanes of four numbers
# held in vector registers, which Cython cannot express and compilers do not find by themselves.
#
# A matrix of the workspace has room for whole lanes both ways, and its rows end in zeros.

cdef extern from *:
    """
    #define KF_LANE 4
    #define KF_INLINE static inline __attribute__((always_inline))
    #define KF_EACH(i, count) _Pragma("GCC unroll 4") for (int i = 0; i < (count); i++)

    /* One build must run on any x86-64, so the wide instructions are chosen on loading. */
    #if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
    #define KF_LOOP static __attribute__((target_clones("fma", "default")))
    #else
    #define KF_LOOP static
    #endif

    typedef double kf_lane __attribute__((vector_size(8 * KF_LANE), aligned(8), may_alias));
    typedef struct { double *data; Py_ssize_t rows, columns, down, across; } kf_matrix;
    enum { KF_ASSIGN, KF_ADD, KF_SUBTRACT };

    #define KF_AT(M, i, j) (*(kf_lane *)((M).data + (i) * (M).down + (j)))

    /* A lane made of elements of a pair of lanes. */
    #ifdef __clang__
    #define KF_PICK(pair, ...) __builtin_shufflevector(pair[0], pair[1], __VA_ARGS__)
    #else
    typedef int64_t kf_indices __attribute__((vector_size(8 * KF_LANE)));
    #define KF_PICK(pair, ...) __builtin_shuffle(pair[0], pair[1], (kf_indices){__VA_ARGS__})
    #endif

    /* The bits of a number but for its sign, which are quicker to test for zero than the number. */
    KF_INLINE uint64_t kf_magnitude(const double *value)
    {
        uint64_t bits;
        memcpy(&bits, value, sizeof bits);
        return bits << 1;
    }

    /* A few rows of A, and the offsets in A and B of the terms where they are not all zero. */
    typedef struct { Py_ssize_t a, b; } kf_term;
    typedef struct { const double *rows[KF_LANE]; kf_term *terms, *end; } kf_band;

    /* Sum a tile of the result, small enough to stay in registers. */
    KF_INLINE void kf_tile(
        const kf_band band, const double *B, const kf_matrix out, const int mode, const int lanes)
    {
        kf_lane sum[KF_LANE][2];
        KF_EACH(r, KF_LANE) KF_EACH(j, lanes)
            sum[r][j] = mode == KF_ASSIGN ? (kf_lane){0} : KF_AT(out, r, j * KF_LANE);
        for (const kf_term *term = band.terms; term < band.end; term++) {
            const kf_lane *b = (const kf_lane *)(B + term->b);
            KF_EACH(r, KF_LANE) KF_EACH(j, lanes) {
                if (mode == KF_SUBTRACT) sum[r][j] -= band.rows[r][term->a] * b[j];
                else sum[r][j] += band.rows[r][term->a] * b[j];
            }
        }
        KF_EACH(r, KF_LANE) KF_EACH(j, lanes) KF_AT(out, r, j * KF_LANE) = sum[r][j];
    }

    /* The last band repeats a row of A, and so writes junk to the spare rows of out. */
    KF_INLINE void kf_product(
        const kf_matrix A, const kf_matrix B, double *out, const int mode, const int lower_only)
    {
        kf_term terms[A.columns + 1];
        for (Py_ssize_t i = 0; i < A.rows; i += KF_LANE) {
            kf_band band = {.terms = terms, .end = terms};
            KF_EACH(r, KF_LANE) band.rows[r] = A.data + (i + r < A.rows ? i + r : i) * A.down;
            for (Py_ssize_t k = 0; k < A.columns; k++) {
                uint64_t any = 0;
                KF_EACH(r, KF_LANE) any |= kf_magnitude(band.rows[r] + k * A.across);
                if (any) *band.end++ = (kf_term){k * A.across, k * B.down};
            }
            const Py_ssize_t width = lower_only ? i + KF_LANE : B.columns;
            for (Py_ssize_t j = 0; j < width; j += 2 * KF_LANE) {
                const kf_matrix tile = {.data = out + i * B.down + j, .down = B.down};
                if (width - j > KF_LANE) kf_tile(band, B.data + j, tile, mode, 2);
                else kf_tile(band, B.data + j, tile, mode, 1);
            }
        }
    }

    KF_LOOP void kf_assign_product(const kf_matrix *A, const kf_matrix *B, double *out, int lower)
    {
        kf_product(*A, *B, out, KF_ASSIGN, lower);
    }

    KF_LOOP void kf_add_product(const kf_matrix *A, const kf_matrix *B, double *out, int lower)
    {
        kf_product(*A, *B, out, KF_ADD, lower);
    }

    KF_LOOP void kf_subtract_product(const kf_matrix *A, const kf_matrix *B, double *out)
    {
        kf_product(*A, *B, out, KF_SUBTRACT, 0);
    }

    KF_LOOP void kf_subtract_rows(
        const double *weights, Py_ssize_t count, const kf_matrix *matrix, Py_ssize_t first,
        Py_ssize_t target, double scale)
    {
        const kf_matrix M = *matrix;
        for (Py_ssize_t k = 0; k < count; k++) {
            const double weight = weights[k];
            if (weight == 0) continue;
            for (Py_ssize_t j = 0; j < M.columns; j += KF_LANE)
                KF_AT(M, target, j) -= weight * KF_AT(M, first + k, j);
        }
        if (scale == 1) return;
        for (Py_ssize_t j = 0; j < M.columns; j += KF_LANE) KF_AT(M, target, j) *= scale;
    }

    KF_LOOP void kf_apply(const kf_matrix *matrix, const double *x, double *out)
    {
        const kf_matrix M = *matrix;
        const Py_ssize_t left = (size_t)M.columns % KF_LANE, whole = M.columns - left;
        for (Py_ssize_t i = 0; i < M.rows; i++) {
            kf_lane sum = {0};
            for (Py_ssize_t j = 0; j < whole; j += KF_LANE)
                sum += KF_AT(M, i, j) * *(const kf_lane *)(x + j);
            double total = (sum[0] + sum[1]) + (sum[2] + sum[3]);
            KF_EACH(j, KF_LANE - 1)
                if (j < left) total += M.data[i * M.down + whole + j] * x[whole + j];
            out[i] = total;
        }
    }

    KF_LOOP void kf_copy(const kf_matrix *source, kf_matrix *target)
    {
        target->rows = source->rows, target->columns = source->columns;
        const kf_matrix M = *source, out = *target;
        const Py_ssize_t left = (size_t)M.columns % KF_LANE, whole = M.columns - left;
        for (Py_ssize_t j = 0; j < whole; j += KF_LANE)
            for (Py_ssize_t i = 0; i < M.rows; i++) KF_AT(out, i, j) = KF_AT(M, i, j);
        for (Py_ssize_t i = 0; left && i < M.rows; i++) {
            const double *end = M.data + i * M.down + whole;
            KF_AT(out, i, whole) = (kf_lane){end[0], left > 1 ? end[1] : 0, left > 2 ? end[2] : 0};
        }
    }

    /* Transpose the square block that starts at (i, j). Rows past the last read as zero. */
    KF_INLINE void kf_flip(const kf_matrix M, Py_ssize_t i, Py_ssize_t j, kf_lane *out)
    {
        kf_lane rows[KF_LANE];
        KF_EACH(r, KF_LANE) rows[r] = i + r < M.rows ? KF_AT(M, i + r, j) : (kf_lane){0};
        KF_EACH(r, 2) {
            const kf_lane *top = rows, *bottom = rows + 2;
            const kf_lane left = r ? KF_PICK(top, 1, 5, 3, 7) : KF_PICK(top, 0, 4, 2, 6);
            const kf_lane right = r ? KF_PICK(bottom, 1, 5, 3, 7) : KF_PICK(bottom, 0, 4, 2, 6);
            const kf_lane halves[2] = {left, right};
            out[r] = KF_PICK(halves, 0, 1, 4, 5);
            out[r + 2] = KF_PICK(halves, 2, 3, 6, 7);
        }
    }

    KF_LOOP void kf_transpose(const kf_matrix *source, kf_matrix *target)
    {
        target->rows = source->columns, target->columns = source->rows;
        const kf_matrix M = *source, out = *target;
        kf_lane flipped[KF_LANE];
        for (Py_ssize_t i = 0; i < M.rows; i += KF_LANE)
            for (Py_ssize_t j = 0; j < M.columns; j += KF_LANE) {
                kf_flip(M, i, j, flipped);
                KF_EACH(r, KF_LANE) KF_AT(out, j + r, i) = flipped[r];
            }
    }

    KF_LOOP void kf_mirror(const kf_matrix *matrix)
    {
        const kf_matrix M = *matrix;
        kf_lane flipped[KF_LANE];
        for (Py_ssize_t i = 0; i < M.rows; i += KF_LANE) {
            for (Py_ssize_t j = 0; j < i; j += KF_LANE) {
                kf_flip(M, i, j, flipped);
                KF_EACH(r, KF_LANE) KF_AT(M, j + r, i) = flipped[r];
            }
            kf_flip(M, i, i, flipped);
            KF_EACH(r, KF_LANE) KF_AT(M, i + r, i) = 0.5 * (KF_AT(M, i + r, i) + flipped[r]);
        }
    }

    /* Zero times a number is zero, unless that number is NaN or infinite. */
    KF_LOOP int kf_is_finite(const kf_matrix *matrix)
    {
        const kf_matrix M = *matrix;
        kf_lane total = {0};
        for (Py_ssize_t j = 0; j < M.columns; j += KF_LANE) {
            kf_lane sum = {0};
            _Pragma("GCC unroll 4")
            for (Py_ssize_t i = 0; i < M.rows; i++) sum += 0 * KF_AT(M, i, j);
            total += sum;
        }
        return total[0] + total[1] + total[2] + total[3] == 0;
    }
    """
    # Element (i, j) is data[i * down + j * across].
    ctypedef struct Matrix "kf_matrix":
        double* data
        Py_ssize_t rows, columns, down, across

    enum:
        LANE "KF_LANE"

    # out = A B, out += A B and out -= A B, skipping the zeros of A, which may be any view.
    # A symmetric result needs only its `lower` blocks, from which mirror() makes the rest.
    void kf_assign_product(const Matrix* A, const Matrix* B, double* out, bint lower) nogil
    void kf_add_product(const Matrix* A, const Matrix* B, double* out, bint lower) nogil
    void kf_subtract_product(const Matrix* A, const Matrix* B, double* out) nogil
    void mirror "kf_mirror"(const Matrix* M) nogil

    # M[target] = scale * (M[target] - weights @ M[first : first + count])
    void subtract_rows "kf_subtract_rows"(
        const double* weights,
        Py_ssize_t count,
        const Matrix* M,
        Py_ssize_t first,
        Py_ssize_t target,
        double scale,
    ) nogil

    # These two read matrices without padding too. The first is out = M x.
    void apply "kf_apply"(const Matrix* M, const double* x, double* out) nogil
    void copy "kf_copy"(const Matrix* source, Matrix* out) nogil

    void transpose "kf_transpose"(const Matrix* source, Matrix* out) nogil
    bint is_finite "kf_is_finite"(const Matrix* M) nogil
