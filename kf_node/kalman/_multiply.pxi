# Nearly all the arithmetic goes through this one loop. It is in C because it keeps a whole row of
# the result in vector registers, which Cython cannot express and compilers do not find.

cdef extern from *:
    """
    #define KF_LANE 4
    #define KF_REGISTERS 8
    #define KF_INLINE static inline __attribute__((always_inline))
    #define KF_UNROLL _Pragma("GCC unroll 8")

    typedef double kf_lane __attribute__((vector_size(8 * KF_LANE), aligned(8), may_alias));
    typedef struct { double *data; Py_ssize_t rows, columns, down, across; } kf_matrix;

    enum { KF_ASSIGN, KF_ADD, KF_SUBTRACT };

    KF_INLINE void kf_rows(
        const kf_matrix A, const kf_matrix B, double *out, const int mode, const Py_ssize_t lanes,
        const int in_registers)
    {
        const kf_lane zero = {0};
        for (Py_ssize_t i = 0; i < A.rows; i++) {
            kf_lane registers[KF_REGISTERS], *result = (kf_lane *)(out + i * B.down);
            kf_lane *sum = in_registers ? registers : result;
            KF_UNROLL for (Py_ssize_t j = 0; j < lanes; j++)
                sum[j] = mode == KF_ASSIGN ? zero : result[j];
            for (Py_ssize_t k = 0; k < A.columns; k++) {
                const double a = A.data[i * A.down + k * A.across];
                const kf_lane *b = (const kf_lane *)(B.data + k * B.down);
                if (a == 0) continue;
                KF_UNROLL for (Py_ssize_t j = 0; j < lanes; j++)
                    sum[j] += (mode == KF_SUBTRACT ? -a : a) * b[j];
            }
            if (in_registers) {
                KF_UNROLL for (Py_ssize_t j = 0; j < lanes; j++) result[j] = sum[j];
            }
        }
    }

    /* Each constant width gets a loop of its own, fully unrolled. */
    KF_INLINE void kf_by_width(const kf_matrix *A, const kf_matrix *B, double *out, const int mode)
    {
        const Py_ssize_t lanes = (B->columns + KF_LANE - 1) / KF_LANE;
        switch (lanes) {
            case 1: kf_rows(*A, *B, out, mode, 1, 1); break;
            case 2: kf_rows(*A, *B, out, mode, 2, 1); break;
            case 3: kf_rows(*A, *B, out, mode, 3, 1); break;
            case 4: kf_rows(*A, *B, out, mode, 4, 1); break;
            case 5: kf_rows(*A, *B, out, mode, 5, 1); break;
            case 6: kf_rows(*A, *B, out, mode, 6, 1); break;
            case 7: kf_rows(*A, *B, out, mode, 7, 1); break;
            case 8: kf_rows(*A, *B, out, mode, 8, 1); break;
            default: kf_rows(*A, *B, out, mode, lanes, 0);
        }
    }

    KF_INLINE void kf_by_mode(const kf_matrix *A, const kf_matrix *B, double *out, int mode)
    {
        if (mode == KF_ASSIGN) kf_by_width(A, B, out, KF_ASSIGN);
        else if (mode == KF_ADD) kf_by_width(A, B, out, KF_ADD);
        else kf_by_width(A, B, out, KF_SUBTRACT);
    }

    static void kf_portable(const kf_matrix *A, const kf_matrix *B, double *out, int mode)
    {
        kf_by_mode(A, B, out, mode);
    }

    /* One build must run on any x86-64, so AVX2 is chosen at run time. */
    #ifdef __x86_64__
    __attribute__((target("avx2,fma")))
    static void kf_avx2(const kf_matrix *A, const kf_matrix *B, double *out, int mode)
    {
        kf_by_mode(A, B, out, mode);
    }
    #define kf_product \\
        (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? kf_avx2 : kf_portable)
    #else
    #define kf_product kf_portable
    #endif
    """
    # Element (i, j) is data[i * down + j * across].
    ctypedef struct Matrix "kf_matrix":
        double* data
        Py_ssize_t rows, columns, down, across

    enum:
        LANE "KF_LANE"
        ASSIGN "KF_ASSIGN"
        ADD "KF_ADD"
        SUBTRACT "KF_SUBTRACT"

    # Assign A B to out, add it or subtract it, skipping the zeros of A. A may be any view. B and
    # out must be of one workspace, whose rows are padded to whole lanes.
    void product "kf_product"(const Matrix* A, const Matrix* B, double* out, int mode) nogil
