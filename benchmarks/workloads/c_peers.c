/* A hand-written solver for each of six linear workloads, to show what the processor can do.

   Each solves the normal equations for one fixed number of terms, with no checks, statuses or
   covariances. A vector holds one value of each of LANES signals. `count` is a multiple of
   `signals_in_a_block`, and a signal has at least LANES points. Written for GCC 12 or later. */

#include <math.h>
#include <stdint.h>

/* Vectors as wide as a register, since the compiler would keep wider ones in memory. */
#if defined(__AVX512F__)
#define LANES 8
#define EACH_LANE(f, d) f(0, d), f(1, d), f(2, d), f(3, d), f(4, d), f(5, d), f(6, d), f(7, d)
#elif defined(__AVX__)
#define LANES 4
#define EACH_LANE(f, d) f(0, d), f(1, d), f(2, d), f(3, d)
#else
#define LANES 2
#define EACH_LANE(f, d) f(0, d), f(1, d)
#endif

/* The running sums that one loop can keep in registers, beside its operands. */
#if defined(__AVX512F__) || defined(__aarch64__)
#define MOST_SUMS 27
#else
#define MOST_SUMS 11
#endif

/* The vectors that a recurrence advances together, so that one's division hides the other's. */
#define CHAINS 2

const int signals_in_a_block = CHAINS * LANES;

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t mask __attribute__((vector_size(8 * LANES), aligned(8)));

#define INLINE static inline __attribute__((always_inline))
#define FOR(i, n) for (int i = 0; i < (n); i++)
#define UNROLL _Pragma("GCC unroll 32")
#define ALL(value) ((vec){0} + (value))
#define MIN(a, b) ((a) < (b) ? (a) : (b))

/* ---- Vectors ---- */

INLINE vec choose(mask if_a, vec a, vec b) { return (vec)(((mask)a & if_a) | ((mask)b & ~if_a)); }
INLINE vec or_zero(mask where, vec a) { return (vec)((mask)a & where); }
INLINE vec magnitude(vec a) { return (vec)((mask)a & INT64_MAX); }

INLINE int any(mask where) {
    int64_t bits = 0;
    FOR(lane, LANES) bits |= where[lane];
    return bits != 0;
}

/* One stage of a transpose: swap the off-diagonal blocks of d x d values. */
#define UPPER(lane, d) (lane & d ? LANES + lane - d : lane)
#define LOWER(lane, d) (lane & d ? LANES + lane : lane + d)
#define SWAP_BLOCKS(rows, d)                                                       \
    UNROLL FOR(i, LANES) if (!(i & d)) {                                           \
        vec upper = rows[i], lower = rows[i + d];                                  \
        rows[i] = __builtin_shufflevector(upper, lower, EACH_LANE(UPPER, d));      \
        rows[i + d] = __builtin_shufflevector(upper, lower, EACH_LANE(LOWER, d));  \
    }

INLINE void transpose(const double *from, long from_stride, double *to, long to_stride) {
    vec rows[LANES];
    UNROLL FOR(i, LANES) rows[i] = *(const vec *)(from + i * from_stride);
    SWAP_BLOCKS(rows, 1)
#if LANES > 2
    SWAP_BLOCKS(rows, 2)
#endif
#if LANES > 4
    SWAP_BLOCKS(rows, 4)
#endif
    UNROLL FOR(i, LANES) *(vec *)(to + i * to_stride) = rows[i];
}

/* LANES rows of m values become m vectors, while the rows `ahead` further on are fetched. */
INLINE void load(const double *rows, int m, int ahead, vec *columns) {
    for (int first = 0; first < m; first += LANES) {
        int j = MIN(first, m - LANES);
        UNROLL for (int line = 0; line < LANES * LANES; line += 8)
            __builtin_prefetch(rows + ahead * m + LANES * j + line);
        transpose(rows + j, m, (double *)(columns + j), LANES);
    }
}

/* m vectors become LANES rows of m values. */
INLINE void store(const vec *columns, int m, double *rows) {
    if (m < LANES) {
        FOR(lane, LANES) FOR(j, m) rows[lane * m + j] = columns[j][lane];
        return;
    }
    for (int first = 0; first < m; first += LANES) {
        int j = MIN(first, m - LANES);
        transpose((const double *)(columns + j), LANES, rows + j, m);
    }
}

/* ---- Normal equations ---- */

/* Factor the lower triangle of G as L D L' in place, and turn b into the solution of G x = b.
   Returns b'x, the sum of squares that the fit explains. */
INLINE vec solve(const int n, vec G[n][n], vec *b) {
    vec inverse[n], explained = {0};
    UNROLL FOR(k, n) {
        inverse[k] = 1 / G[k][k];
        UNROLL for (int i = n - 1; i > k; i--) {
            vec multiplier = G[i][k] * inverse[k];
            UNROLL for (int j = k + 1; j <= i; j++) G[i][j] -= multiplier * G[j][k];
            G[i][k] = multiplier;
            b[i] -= multiplier * b[k];
        }
        explained += b[k] * b[k] * inverse[k];
    }
    UNROLL for (int k = n - 1; k >= 0; k--) {
        b[k] *= inverse[k];
        UNROLL for (int i = k + 1; i < n; i++) b[k] -= G[i][k] * b[i];
    }
    return explained;
}

/* T_i T_j = (T_{i+j} + T_{i-j}) / 2, so the sums of 2n - 1 polynomials give the Gram matrix. */
INLINE vec solve_chebyshev(const int n, const vec *moments, vec *b) {
    vec G[n][n];
    UNROLL FOR(i, n) UNROLL FOR(j, i + 1) G[i][j] = 0.5 * (moments[i + j] + moments[i - j]);
    return solve(n, G, b);
}

/* The products of v with the first n columns of a table that has m rows of `width` values. */
INLINE void project(const int n, int m, const double *table, int width, const vec *v, vec *sums) {
    UNROLL for (int first = 0; first < n; first += MOST_SUMS) {
        vec sum[MOST_SUMS] = {0};
        const int count = MIN(MOST_SUMS, n - first);
        FOR(j, m) UNROLL FOR(k, count) sum[k] += v[j] * table[j * width + first + k];
        UNROLL FOR(k, count) sums[first + k] = sum[k];
    }
}

/* Fit n terms to the points where `used` is 1. Elsewhere it is 0, and so is y.
   The table holds 2n - 1 Chebyshev polynomials at each point. */
INLINE vec fit_chebyshev(const int n, int m, const double *table, const vec *y, const vec *used,
                         vec *coef) {
    vec moments[2 * n - 1];
    project(2 * n - 1, m, table, 2 * n - 1, used, moments);
    project(n, m, table, 2 * n - 1, y, coef);
    return solve_chebyshev(n, moments, coef);
}

/* ---- Workloads ---- */

/* A row of `out` is the coefficients, and then the rss. */
void gaps(long count, int m, const double *table, const double *ys, double *out) {
    enum { N = 11 };
    vec y[m], used[m], answer[N + 1];
    for (long s = 0; s < count; s += LANES) {
        vec squares = {0};
        load(ys + s * m, m, LANES, y);
        FOR(j, m) {
            mask present = y[j] == y[j];
            used[j] = or_zero(present, ALL(1));
            y[j] = or_zero(present, y[j]);
            squares += y[j] * y[j];
        }
        answer[N] = squares - fit_chebyshev(N, m, table, y, used, answer);
        store(answer, N + 1, out + s * (N + 1));
    }
}

/* x lies in [-1, 1]. A row of `out` is the coefficients, and then the rss. */
void own_x(long count, int m, const double *xs, const double *ys, double *out) {
    enum { N = 9, MOMENTS = 2 * N - 1, DEGREES = MOST_SUMS / 2 };
    vec twice_x[m], y[m], lower[m], higher[m], moments[MOMENTS], answer[N + 1];
    for (long s = 0; s < count; s += LANES) {
        vec squares = {0};
        load(xs + s * m, m, LANES, twice_x);
        load(ys + s * m, m, LANES, y);
        FOR(j, m) {
            mask present = (y[j] == y[j]) & (twice_x[j] == twice_x[j]);
            lower[j] = or_zero(present, ALL(1));
            higher[j] = or_zero(present, twice_x[j]);
            twice_x[j] = 2 * higher[j];
            y[j] = or_zero(present, y[j]);
            squares += y[j] * y[j];
        }
        /* Each pass takes the recurrence a few degrees on, from T_first and T_{first+1}. */
        UNROLL for (int first = 0; first < MOMENTS; first += DEGREES) {
            vec sum[DEGREES] = {0}, with_y[DEGREES] = {0};
            const int degrees = MIN(DEGREES, MOMENTS - first);
            FOR(j, m) {
                vec t = lower[j], next = higher[j];
                UNROLL FOR(k, degrees) {
                    vec after = twice_x[j] * next - t;
                    sum[k] += t;
                    if (first + k < N) with_y[k] += t * y[j];
                    t = next, next = after;
                }
                if (first + degrees < MOMENTS) lower[j] = t, higher[j] = next;
            }
            UNROLL FOR(k, degrees) {
                moments[first + k] = sum[k];
                if (first + k < N) answer[first + k] = with_y[k];
            }
        }
        answer[N] = squares - solve_chebyshev(N, moments, answer);
        store(answer, N + 1, out + s * (N + 1));
    }
}

/* Systems of m x 6. A row of `out` is the solution, and then the rss. */
void lstsq(long count, int m, const double *matrices, const double *ys, double *out) {
    enum { N = 6 };
    vec a[m * N], y[m], G[N][N], answer[N + 1];
    for (long s = 0; s < count; s += LANES) {
        vec squares = {0};
        load(matrices + s * m * N, m * N, LANES, a);
        load(ys + s * m, m, LANES, y);
        FOR(j, m) squares += y[j] * y[j];
        /* A short and a long row of the triangle make N + 3 sums, which fit in registers. */
        UNROLL FOR(top, N / 2) {
            const int bottom = N - 1 - top;
            vec top_row[N + 1] = {0}, bottom_row[N + 1] = {0};
            FOR(j, m) {
                const vec *point = a + j * N;
                UNROLL FOR(k, top + 1) top_row[k] += point[top] * point[k];
                UNROLL FOR(k, bottom + 1) bottom_row[k] += point[bottom] * point[k];
                top_row[N] += point[top] * y[j];
                bottom_row[N] += point[bottom] * y[j];
            }
            UNROLL FOR(k, N) G[top][k] = top_row[k], G[bottom][k] = bottom_row[k];
            answer[top] = top_row[N], answer[bottom] = bottom_row[N];
        }
        answer[N] = squares - solve(N, G, answer);
        store(answer, N + 1, out + s * (N + 1));
    }
}

/* The median of the `finite` values of a, none negative; the others are infinite.
   It brackets the middle by counting the values under a cut, which interpolation moves. */
INLINE vec median(int m, const vec *a, vec finite, vec cut) {
    vec low = {0}, under_low = {0}, high = ALL(INFINITY), under_high = finite, half = 0.5 * finite;
    FOR(pass, 200) {
        mask tally = {0};
        FOR(j, m) tally -= a[j] <= cut;
        vec under = __builtin_convertvector(tally, vec);
        low = choose(under <= half, cut, low);
        under_low = choose(under <= half, under, under_low);
        high = choose(under >= half, cut, high);
        under_high = choose(under >= half, under, under_high);
        mask open = half - under_low >= 1;
        if (!any(open)) break;
        /* Every third cut bisects, since interpolation alone can stall. */
        vec share = pass % 3 == 2 ? ALL(0.5) : (half - under_low) / (under_high - under_low);
        vec beyond = low * (half + 1) / (under_low + 1);
        cut = choose(open, choose(high < INFINITY, low + share * (high - low), beyond), low);
    }
    vec below = {0}, above = ALL(INFINITY);
    FOR(j, m) {
        below = choose((a[j] <= low) & (a[j] > below), a[j], below);
        above = choose((a[j] > low) & (a[j] < above), a[j], above);
    }
    return choose(under_low == half, 0.5 * (below + above), above);
}

/* Drop the points whose residual is over `*limit` times the median one, until none is. */
void clip(long count, int m, const double *table, const double *limit, const double *ys,
          double *out) {
    enum { N = 4 };
    /* The median of a normal variable's magnitude, over its mean. */
    const double median_over_mean = 0.845;
    vec y[m], used[m], distance[m], coef[N];
    for (long s = 0; s < count; s += LANES) {
        vec kept = ALL(m), before;
        load(ys + s * m, m, LANES, y);
        FOR(j, m) used[j] = ALL(1);
        do {
            vec total = {0};
            fit_chebyshev(N, m, table, y, used, coef);
            FOR(j, m) {
                vec residual = y[j];
                UNROLL FOR(k, N) residual -= coef[k] * table[j * (2 * N - 1) + k];
                total += used[j] * magnitude(residual);
                distance[j] = choose(used[j] > 0, magnitude(residual), ALL(INFINITY));
            }
            vec furthest = *limit * median(m, distance, kept, median_over_mean * total / kept);
            before = kept, kept = ALL(0);
            FOR(j, m) {
                mask near = distance[j] <= furthest;
                used[j] = or_zero(near, ALL(1));
                y[j] = or_zero(near, y[j]);
                kept += used[j];
            }
        } while (any(kept < before));
        store(coef, N, out + s * N);
    }
}

enum { ENDMEMBERS = 6 };

/* Non-negative least squares by block principal pivoting (Judice and Pires, 1994). After N rounds
   it exchanges one term at a time. Inlined, it would push its caller's sums out of registers. */
static __attribute__((noinline)) void non_negative(const double *gram, const vec *b, vec *out) {
    enum { N = ENDMEMBERS };
    vec G[N][N], coef[N];
    mask is_free[N];
    FOR(k, N) is_free[k] = ~(mask){0};
    FOR(round, 100) {
        UNROLL FOR(i, N) {
            coef[i] = or_zero(is_free[i], b[i]);
            G[i][i] = ALL(gram[i * N + i]);
            UNROLL FOR(j, i) G[i][j] = or_zero(is_free[i] & is_free[j], ALL(gram[i * N + j]));
        }
        solve(N, G, coef);
        mask changed = {0};
        UNROLL FOR(i, N) {
            vec slope = -b[i];
            UNROLL FOR(j, N) slope += gram[i * N + j] * coef[j];
            mask infeasible = choose(is_free[i], coef[i], slope) < 0;
            if (round >= N) infeasible &= ~changed;
            is_free[i] ^= infeasible, changed |= infeasible;
        }
        if (!any(changed)) break;
    }
    FOR(k, N) out[k] = coef[k];
}

void unmix(long count, int m, const double *design, const double *gram, const double *ys,
           double *out) {
    enum { N = ENDMEMBERS };
    vec y[m], b[N], coef[N];
    for (long s = 0; s < count; s += LANES) {
        load(ys + s * m, m, LANES, y);
        project(N, m, design, N, y, b);
        non_negative(gram, b, coef);
        store(coef, N, out + s * N);
    }
}

/* Whittaker's smoother by a pentadiagonal L D L'. `band` is the penalty's diagonal and its two
   subdiagonals, each padded with zeros to m values. */
void whittaker(long count, int m, const double *band, const double *ys, double *out) {
    const double *diagonal = band, *first = band + m, *second = band + 2 * m;
    vec z[CHAINS][m], l1[CHAINS][m], l2[CHAINS][m]; /* l1 and l2 are the subdiagonals of L */
    for (long s = 0; s < count; s += CHAINS * LANES) {
        /* What the columns so far take from the next 2 x 2 block, and from the next two of y. */
        struct { vec pivot, under, next_pivot, y, next_y; } taken[CHAINS] = {0};
        UNROLL FOR(c, CHAINS) load(ys + (s + c * LANES) * m, m, CHAINS * LANES, z[c]);
        FOR(j, m) UNROLL FOR(c, CHAINS) {
            mask present = z[c][j] == z[c][j];
            vec inverse = 1 / (or_zero(present, ALL(1)) + diagonal[j] - taken[c].pivot);
            vec under = first[j] - taken[c].under, y = or_zero(present, z[c][j]) - taken[c].y;
            vec near = under * inverse, far = second[j] * inverse;
            l1[c][j] = near, l2[c][j] = far, z[c][j] = y * inverse;
            taken[c].pivot = taken[c].next_pivot + under * under * inverse;
            taken[c].under = far * under;
            taken[c].next_pivot = far * second[j];
            taken[c].y = taken[c].next_y + near * y;
            taken[c].next_y = far * y;
        }
        vec next[CHAINS] = {0}, after_next[CHAINS] = {0};
        for (int j = m - 1; j >= 0; j--) UNROLL FOR(c, CHAINS) {
            vec value = z[c][j] - l2[c][j] * after_next[c] - l1[c][j] * next[c];
            after_next[c] = next[c], next[c] = z[c][j] = value;
        }
        UNROLL FOR(c, CHAINS) store(z[c], m, out + (s + c * LANES) * m);
    }
}
