/* Batched solves of small dense systems, and SCM bounds, in portable vector types. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* A TILE x TILE block of accumulators and its operands must fit the vector registers. */
#if defined(__AVX512F__)
enum { LANES = 8, TILE = 4 };
#elif defined(__AVX__)
enum { LANES = 4, TILE = 3 };
#elif defined(__aarch64__)
enum { LANES = 2, TILE = 4 };
#else
enum { LANES = 2, TILE = 3 };
#endif
enum { PANEL = 8, COLUMNS = 4 };

typedef int64_t idx;
typedef double vec __attribute__((vector_size(8 * LANES), may_alias));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)

#define ZERO ((vec){0})

idx tile_size(void) { return TILE; }

static void *allocate(idx bytes) { return aligned_alloc(64, (bytes / 64 + 1) * 64); }

INLINE vec larger(vec a, vec b) {
  mask first = (mask)(a > b);
  return (vec)((first & (mask)a) | (~first & (mask)b));
}

/* Load a vector once. Left alone, GCC reloads it for every product it enters. */
INLINE vec held(const void *address) {
  vec value = *(const vec *)address;
#if defined(__x86_64__)
  __asm__("" : "+v"(value));
#endif
  return value;
}

/* Give each lane one row of a matrix; spare lanes repeat the last row. */
INLINE void to_lanes(vec *to, const double *rows, idx used, idx width) {
  for (idx l = 0; l < LANES; l++) {
    const double *row = rows + (l < used ? l : used - 1) * width;
    for (idx k = 0; k < width; k++) ((double *)to)[k * LANES + l] = row[k];
  }
}

/* Block row I of the factor: entry (I * TILE + i, k) is at [k * TILE + i]. */
INLINE vec *block_row(vec *factor, idx I) { return factor + TILE * TILE * (I * (I + 1) / 2); }

/* Left-looking Cholesky of sum_q theta_q A_q, assembling each tile in registers. The right-hand
   side rides along as row n, which performs the forward substitution. */
INLINE void factorise(idx n, idx terms, const double *tiles, const vec *theta, const vec *rhs,
                      vec *factor, vec *inverse) {
  const idx blocks = n / TILE + 1;
  for (idx J = 0; J < blocks; J++) {
    const vec *top = block_row(factor, J), *diagonal = top + J * TILE * TILE;
    for (idx I = J; I < blocks; I++) {
      vec *row = block_row(factor, I), s[TILE][TILE];
      EACH(i, TILE) EACH(j, TILE) s[i][j] = ZERO;
      if (I == blocks - 1)
        EACH(i, TILE) if (i == n % TILE) EACH(j, TILE) s[i][j] = rhs[J * TILE + j];
      for (idx q = 0; q < terms; q++, tiles += TILE * TILE)
        EACH(i, TILE) EACH(j, TILE) s[i][j] += theta[q] * tiles[i * TILE + j];
      for (idx k = 0; k < J * TILE * TILE; k += TILE) {
        vec right[TILE];
        EACH(j, TILE) right[j] = held(top + k + j);
        EACH(i, TILE) {
          const vec left = held(row + k + i);
          EACH(j, TILE) s[i][j] -= left * right[j];
        }
      }
      vec *out = row + J * TILE * TILE;
      EACH(j, TILE) {
        EACH(k, j) EACH(i, TILE) s[i][j] -= s[i][k] * diagonal[k * TILE + j];
        if (I == J) {
          vec root;
          EACH(l, LANES) root[l] = sqrt(s[j][j][l]);
          inverse[J * TILE + j] = 1.0 / root;
          if (J * TILE + j >= n) inverse[J * TILE + j] = ZERO;
        }
        EACH(i, TILE) out[j * TILE + i] = s[i][j] *= inverse[J * TILE + j];
      }
    }
  }
}

INLINE void substitute_back(idx n, vec *factor, const vec *inverse, vec *x) {
  const vec *last = block_row(factor, n / TILE) + n % TILE;
  for (idx k = 0; k < n; k++) x[k] = last[k * TILE];
  for (idx I = n / TILE; I >= 0; I--) {
    const vec *row = block_row(factor, I);
    vec y[TILE];
    for (int i = TILE - 1; i >= 0; i--) {
      y[i] = x[I * TILE + i] *= inverse[I * TILE + i];
      for (int k = 0; k < i; k++) x[I * TILE + k] -= row[(I * TILE + k) * TILE + i] * y[i];
    }
    for (idx k = 0; k < I * TILE; k++) EACH(i, TILE) x[k] -= row[k * TILE + i] * y[i];
  }
}

/* Overwrite each row of x with the solution of its symmetric system, one system per lane.
   A system that is not positive definite leaves values that are not finite.
   Returns the number of those, or -1 without memory. */
idx cholesky_solve(idx points, idx n, idx terms, const double *tiles, const double *theta,
                   double *x) {
  const idx blocks = n / TILE + 1, padded = blocks * TILE;
  const idx entries = TILE * TILE * blocks * (blocks + 1) / 2;
  vec *factor = allocate((entries + 2 * padded + terms) * sizeof(vec));
  if (!factor) return -1;
  vec *inverse = factor + entries, *rhs = inverse + padded, *weights = rhs + padded;
  idx failures = 0;
  for (idx p = 0; p < points; p += LANES) {
    const idx used = points - p < LANES ? points - p : LANES;
    to_lanes(weights, theta + p * terms, used, terms);
    to_lanes(rhs, x + p * n, used, n);
    for (idx k = n; k < padded; k++) rhs[k] = ZERO;
    factorise(n, terms, tiles, weights, rhs, factor, inverse);
    substitute_back(n, factor, inverse, rhs);
    for (idx l = 0; l < used; l++) {
      for (idx k = 0; k < n; k++) x[(p + l) * n + k] = ((double *)rhs)[k * LANES + l];
      failures += !isfinite(x[(p + l) * n]);
    }
  }
  free(factor);
  return failures;
}

/* The LU routines work on one column-major matrix with zero-padded columns, whose imaginary part
   lies `im` entries after its real part. `cx` is a compile-time flag for complex numbers. The
   multipliers of the current panel stand in PANEL spare columns, with zeros above them, so that
   every loop runs over whole aligned vectors. */
#define AT(address) (*(vec *)(address))

/* y -= (r + i s) x on the vectors that cover rows [first, end). */
INLINE void subtract(const int cx, idx im, double r, double s, const double *x, double *y,
                     idx first, idx end) {
  for (idx i = first; i < end; i += LANES) {
    const vec re = AT(x + i), imag = cx ? AT(x + im + i) : re;
    if (cx) AT(y + i) = AT(y + i) - re * r + imag * s;
    if (cx) AT(y + im + i) = AT(y + im + i) - re * s - imag * r;
    if (!cx) AT(y + i) -= re * r;
  }
}

/* The row of the pivot. The diagonal is kept while it is at least half the largest entry. */
INLINE idx find_pivot(const int cx, idx im, const double *below, const double *diagonal, idx k,
                      idx first, idx n) {
  vec sizes = ZERO;
  for (idx i = first; i < n; i += LANES) {
    vec size = larger(AT(below + i), -AT(below + i));
    if (cx) size += larger(AT(below + im + i), -AT(below + im + i));
    sizes = larger(size, sizes);
  }
  double best = 0;
  EACH(l, LANES) best = sizes[l] > best ? sizes[l] : best;
  if (2 * (fabs(diagonal[0]) + (cx ? fabs(diagonal[im]) : 0)) < best)
    for (idx i = k + 1; i < n; i++)
      if (fabs(below[i]) + (cx ? fabs(below[im + i]) : 0) == best) return i;
  return k;
}

INLINE void swap_rows(const int cx, idx im, double *a, idx ld, idx columns, idx k, idx pivot) {
  for (idx j = 0; j < columns; j++, a += ld) EACH(part, 1 + cx) {
      const double kept = a[part * im + k];
      a[part * im + k] = a[part * im + pivot], a[part * im + pivot] = kept;
    }
}

/* Move the entries below row k from a column to `below`. */
INLINE void move_below(const int cx, idx im, double *column, double *below, idx k, idx first,
                       idx n) {
  vec rows;
  EACH(l, LANES) rows[l] = first + l;
  for (idx i = first; i < n; i += LANES, rows += (double)LANES) EACH(part, 1 + cx) {
      const mask lower = (mask)(rows > (double)k), entries = (mask)AT(column + part * im + i);
      AT(below + part * im + i) = (vec)(entries & lower);
      AT(column + part * im + i) = (vec)(entries & ~lower);
    }
}

/* Factorise the columns [first, end). Each diagonal entry gives way to its reciprocal in
   `inverse`, which leaves a strictly upper triangle. */
INLINE void factorise_panel(const int cx, idx im, double *a, double *panel, double *inverse, idx n,
                            idx ld, idx first, idx end) {
  for (idx k = first; k < end; k++) {
    double *column = a + k * ld, *below = panel + (k - first) * ld;
    move_below(cx, im, column, below, k, first, n);
    const idx pivot = find_pivot(cx, im, below, column + k, k, first, n);
    double re = column[k], imag = cx ? column[im + k] : 0;
    EACH(part, 1 + cx) column[part * im + k] = 0;
    if (pivot != k) {
      swap_rows(cx, im, column + ld, ld, n - k, k, pivot);
      swap_rows(cx, im, panel, ld, k - first, k, pivot);
      const double old_re = re, old_imag = imag;
      re = below[pivot], below[pivot] = old_re;
      if (cx) imag = below[im + pivot], below[im + pivot] = old_imag;
    }
    double r = 1 / (cx ? fabs(re) + fabs(imag) : re), s = 0;
    if (cx) {
      re *= r, imag *= r, r /= re * re + imag * imag;
      s = -imag * r, r *= re;
    }
    inverse[k] = r;
    if (cx) inverse[im + k] = s;
    for (idx i = first; i < n; i += LANES) {
      const vec x = AT(below + i), y = cx ? AT(below + im + i) : x;
      if (cx) AT(below + i) = x * r - y * s, AT(below + im + i) = x * s + y * r;
      if (!cx) AT(below + i) = x * r;
    }
    for (double *y = column + ld; y < a + (end + (end == n)) * ld; y += ld)
      subtract(cx, im, y[k], cx ? y[im + k] : 0, below, y, first, n);
  }
}

/* Apply a full panel to the columns on its right. */
INLINE void update(const int cx, idx im, double *a, const double *panel, idx n, idx ld, idx first) {
  const idx second = cx ? im : LANES; /* Imaginary parts, or the next rows. */
  for (idx j = first + PANEL; j <= n; j += COLUMNS) {
    EACH(k, PANEL - 1) EACH(c, COLUMNS) {
      double *y = a + (j + c) * ld + first;
      subtract(cx, im, y[k], cx ? y[im + k] : 0, panel + k * ld + first, y,
               (k + 1) / LANES * LANES, PANEL);
    }
    for (idx i = first + PANEL; i < n; i += cx ? LANES : 2 * LANES) {
      double *target = a + j * ld + i;
      vec s[COLUMNS], t[COLUMNS];
      EACH(c, COLUMNS) s[c] = AT(target + c * ld), t[c] = AT(target + c * ld + second);
      const double *left = panel + i, *top = a + j * ld + first;
#pragma GCC unroll 2
      for (int k = 0; k < PANEL; k++, left += ld, top++) {
        const vec x = held(left), y = held(left + second);
        EACH(c, COLUMNS) {
          s[c] -= x * top[c * ld], t[c] -= y * top[c * ld];
          if (cx) s[c] += y * top[im + c * ld], t[c] -= x * top[im + c * ld];
        }
      }
      EACH(c, COLUMNS) AT(target + c * ld) = s[c], AT(target + c * ld + second) = t[c];
    }
  }
}

/* Form H + i S from two Hermitian matrices, each stored as its real plus its imaginary part. */
INLINE void unpack(double *restrict re, double *restrict imag, idx ld, idx n,
                   const double *restrict h, const double *restrict s) {
  enum { SIDE = 8 };
  for (idx left = 0; left < n; left += SIDE)
    for (idx i = 0; i < n; i++)
      for (idx j = left; j < left + SIDE && j < n; j++) {
        re[j * ld + i] = h[i * n + j] + s[i * n + j];
        imag[j * ld + i] = h[i * n + j] - s[i * n + j];
      }
  for (idx j = 0; j < n; j++)
    for (idx i = 0; i < n; i++) {
      const double sum = re[j * ld + i], difference = imag[j * ld + i];
      re[j * ld + i] = (difference + h[j * n + i] + s[j * n + i]) / 2;
      imag[j * ld + i] = (sum - h[j * n + i] + s[j * n + i]) / 2;
    }
}

/* Gaussian elimination, with the right-hand side as column n. */
INLINE idx gauss_batch(const int cx, idx points, idx n, const double *matrices, const double *skew,
                       double *x) {
  const idx width = 1 + cx, ld = ((n + 2 * LANES + 7) / 8 | 1) * 8;
  const idx im = (n + COLUMNS + PANEL + 1) * ld;
  double *a = allocate(width * im * sizeof(double));
  if (!a) return -1;
  double *rhs = a + n * ld, *panel = rhs + COLUMNS * ld, *inverse = panel + PANEL * ld;
  idx failures = 0;
  for (idx p = 0; p < points; p++, x += width * n) {
    if (p == 0 || failures) memset(a, 0, width * im * sizeof(double)); /* Clear the padding. */
    if (cx) unpack(a, a + im, ld, n, matrices + p * n * n, skew + p * n * n);
    for (idx j = 0; j < n; j++) {
      if (!cx) memcpy(a + j * ld, matrices + (p * n + j) * n, n * sizeof(double));
      EACH(part, width) rhs[part * im + j] = x[width * j + part];
    }
    for (idx first = 0; first < n; first += PANEL) {
      const idx end = first + PANEL < n ? first + PANEL : n;
      factorise_panel(cx, im, a, panel, inverse, n, ld, first, end);
      if (end < n) update(cx, im, a, panel, n, ld, first);
    }
    for (idx k = n - 1; k >= 0; k--) {
      const double r = rhs[k] * inverse[k] - (cx ? rhs[im + k] * inverse[im + k] : 0);
      const double s = cx ? rhs[k] * inverse[im + k] + rhs[im + k] * inverse[k] : 0;
      x[width * k] = r;
      if (cx) x[2 * k + 1] = s;
      subtract(cx, im, r, s, a + k * ld, rhs, 0, k);
    }
    failures += !isfinite(x[0]);
  }
  free(a);
  return failures;
}

/* Overwrite each row of x with the solution of its general system. Real matrices come transposed,
   with `skew` null; complex ones come as for unpack. Returns as cholesky_solve. */
idx lu_solve(idx points, idx n, const double *matrices, const double *skew, double *x) {
  return skew ? gauss_batch(1, points, n, matrices, skew, x)
              : gauss_batch(0, points, n, matrices, skew, x);
}

/* The best dual bound over stored bases of the SCM programs; see ProgramBound. Several vectors of
   points go together, so that the chains of multiply-adds overlap. */
idx program_bound(idx points, idx terms, idx bases, idx active, const double *gains,
                  const double *rows, const double *values, const double *boxes,
                  const double *theta, double *bound) {
  enum { GROUP = 4 };
  vec *weights = allocate(2 * GROUP * terms * sizeof(vec)), *rest = weights + GROUP * terms;
  if (!weights) return -1;
  for (idx p = 0; p < points; p += GROUP * LANES) {
    vec best[GROUP];
    EACH(g, GROUP) {
      const idx first = p + g * LANES < points ? p + g * LANES : p;
      to_lanes(weights + g * terms, theta + first * terms, points - first, terms);
      best[g] = ZERO;
    }
    for (idx b = 0; b < bases; b++) {
      vec sum[GROUP] = {0};
      const vec *left = weights;
      /* Padding rows have the value 0, and come last. */
      for (idx k = b * active; k < (b + 1) * active && values[k] != 0; k++, left = rest) {
        vec multiplier[GROUP] = {0};
        for (idx q = 0; q < terms; q++) {
          const double gain = gains[k * terms + q];
          EACH(g, GROUP) multiplier[g] += weights[g * terms + q] * gain;
        }
        EACH(g, GROUP) multiplier[g] = larger(multiplier[g], ZERO), sum[g] += multiplier[g] * values[k];
        for (idx q = 0; q < terms; q++) {
          const double entry = rows[k * terms + q];
          EACH(g, GROUP) rest[g * terms + q] = left[g * terms + q] - multiplier[g] * entry;
        }
      }
      for (idx q = 0; q < terms; q++) {
        const double low = boxes[2 * b * terms + q], high = boxes[(2 * b + 1) * terms + q];
        EACH(g, GROUP) sum[g] -= larger(left[g * terms + q] * -low, left[g * terms + q] * -high);
      }
      EACH(g, GROUP) best[g] = larger(sum[g], best[g]);
    }
    for (idx k = 0; k < GROUP * LANES && p + k < points; k++) bound[p + k] = best[k / LANES][k % LANES];
  }
  free(weights);
  return 0;
}

static double dot(const double *x, const double *y, idx n) {
  vec sums[2] = {ZERO, ZERO};
  idx k = 0;
  for (; k + 2 * LANES <= n; k += 2 * LANES) EACH(half, 2) {
      vec a, b;
      memcpy(&a, x + k + half * LANES, sizeof a), memcpy(&b, y + k + half * LANES, sizeof b);
      sums[half] += a * b;
    }
  double sum = 0;
  EACH(l, LANES) sum += sums[0][l] + sums[1][l];
  for (; k < n; k++) sum += x[k] * y[k];
  return sum;
}

/* The squared norm of weights @ matrix. */
static double combined(const double *weights, const double *matrix, idx rows, idx columns) {
  double squares = 0;
  for (idx j = 0; j < columns; j++) {
    double sum = 0;
    for (idx i = 0; i < rows; i++) sum += weights[i] * matrix[i * columns + j];
    squares += sum * sum;
  }
  return squares;
}

/* The error bound, the norm, and each output and its bound, at one point; see SinglePoint. */
idx certify_point(const idx *sizes, const double *data, const double *theta, const double *c,
                  double stability, double *results) {
  const idx n = sizes[0], width = sizes[1], terms = sizes[3] - sizes[2];
  const idx loads = sizes[5] - sizes[4], liftings = sizes[7] - sizes[6], directions = sizes[8];
  const idx head = sizes[9], rank = sizes[10], outputs = sizes[11], length = n * terms + loads;
  const double *a = theta + sizes[2], *f = theta + sizes[4], *g = theta + sizes[6];
  const double *factor = data + 2, *noise = factor + liftings * directions;
  const double *tail_sizes = noise + 2 * width, *rows = tail_sizes + length;
  double *z = allocate((2 * length + width) * sizeof(double));
  if (!z) return -1;
  double *z_size = z + length, *theta_size = z_size + length;
  for (idx k = 0; k < n; k++)
    for (idx q = 0; q < terms; q++) z[k * terms + q] = c[k] * a[q];
  for (idx q = 0; q < loads; q++) z[n * terms + q] = -f[q];
  for (idx k = 0; k < length; k++) z_size[k] = fabs(z[k]);
  for (idx k = 0; k < width; k++) theta_size[k] = fabs(theta[k]);

  stability = stability > 0 ? stability : 0;
  const double norm = sqrt(dot(c, c, n) + combined(g, factor, liftings, directions));
  const double least = dot(theta_size, noise, width) * norm + dot(theta_size, noise + width, width);
  const double rest = dot(z_size, tail_sizes, length);
  const int whole = rest > least + stability * (data[0] + data[1] * norm);
  double squares = whole ? 0 : rest * rest;
  for (idx r = 0; r < (whole ? rank : head); r++) squares += pow(dot(z, rows + r * length, length), 2);
  const double residual = sqrt(squares) + least, error = fmin(residual / stability, INFINITY);
  *results++ = error, *results++ = norm;

  data = rows + rank * length, sizes += 12;
  for (idx s = 0; s < outputs; s++, sizes += 3) {
    const idx count = sizes[1] - sizes[0];
    const double *weights = theta + sizes[0], *vectors = data + 1 + width;
    const double *offsets = vectors + count * n, *riesz = offsets + count * liftings;
    double value = 0, bound = sqrt(combined(weights, riesz, count, sizes[2])) * error;
    for (idx q = 0; q < count; q++)
      value += weights[q] * (dot(vectors + q * n, c, n) + dot(offsets + q * liftings, g, liftings));
    if (data[0] != 0 && loads) {
      const double ratio = data[0] * (count == 1 ? fabs(weights[0] / f[0]) : 1);
      bound = fmin(bound, ratio * (residual * error + least * norm));
    }
    *results++ = value;
    *results++ = fmin(bound + dot(theta_size, data + 1, width) * (norm + error), INFINITY);
    data = riesz + count * sizes[2];
  }
  free(z);
  return 0;
}
