/* General systems. Large ones are factorised in single precision and refined in double. */
enum { COLUMNS = 4, REFINE_FROM = 80, REFINEMENTS = 5 };

#define real double
#define NAME(name) name##_double
#include "lu.h"

#define real float
#define NAME(name) name##_single
#include "lu.h"

/* The sum of the absolute values. */
static double magnitude(const double *x, idx count, idx stride) {
  double size = 0;
  for (idx k = 0; k < count; k++) size += fabs(x[k * stride]);
  return size;
}

/* r = b - A x. With Z = h + i s, a complex A is (1 + i) (Z - i Z^T) / 2. `work` holds 4 n. */
INLINE void residual(const int cx, idx n, const double *restrict h, const double *restrict s,
                     const double *b, const double *x, double *restrict r, double *restrict work) {
  double *re = work, *imag = re + n, *turned_re = imag + n, *turned_imag = turned_re + n;
  memset(turned_re, 0, 2 * n * sizeof(double));
  for (idx k = 0; k < n; k++) re[k] = x[(1 + cx) * k], imag[k] = cx ? x[2 * k + 1] : 0;
  for (idx i = 0; i < n; i++, h += n, s += cx * n) {
    if (cx) r[2 * i] = dot(h, re, n) - dot(s, imag, n);
    if (cx) r[2 * i + 1] = dot(h, imag, n) + dot(s, re, n);
    const double u = re[i], v = imag[i];
#pragma GCC ivdep
    for (idx j = 0; j < n; j++) {
      turned_re[j] += cx ? h[j] * u - s[j] * v : h[j] * u;
      if (cx) turned_imag[j] += h[j] * v + s[j] * u;
    }
  }
  for (idx k = 0; k < n; k++) {
    if (!cx) r[k] = b[k] - turned_re[k];
    if (cx) {
      const double u = r[2 * k] + turned_imag[k], v = r[2 * k + 1] - turned_re[k];
      r[2 * k] = b[2 * k] - (u - v) / 2, r[2 * k + 1] = b[2 * k + 1] - (u + v) / 2;
    }
  }
}

/* Overwrite b with the solution, if refinement reaches double precision; tell whether it did. */
INLINE int refine(const int cx, const Work_single *w, const double *h, const double *s, double *b,
                  double *work) {
  const idx n = w->n, length = (1 + cx) * n;
  double *x = work, *r = x + length;
  const double scale = 1 / (magnitude(h, n, n + 1) + (cx ? magnitude(s, n, n + 1) : 0));
  factorise_single(cx, w, h, s, scale);
  memset(x, 0, length * sizeof(double));
  memcpy(r, b, length * sizeof(double));
  double first = 0, previous = 0;
  for (int step = 0; step < REFINEMENTS; step++) {
    if (step) residual(cx, n, h, s, b, x, r, r + length);
    const double size = magnitude(r, length, 1);
    substitute_single(cx, w, r, size > 0 ? 1 / size : 0);
    for (idx k = 0; k < length; k++) x[k] += r[k] *= size * scale;
    const double change = magnitude(r, length, 1);
    if (!isfinite(change) || (step && change > previous / 100)) break;
    /* The error that is left is about this change times the rate of convergence. */
    if (change == 0 || (step && change / previous * change < 1e-16 * first)) {
      memcpy(b, x, length * sizeof(double));
      return 1;
    }
    first = step ? first : change, previous = change;
  }
  return 0;
}

INLINE idx solve_general(const int cx, idx points, idx n, const double *h, const double *s,
                         double *x) {
  const int large = n >= REFINE_FROM;
  Work_single single = large ? reserve_single(cx, n) : (Work_single){0};
  Work_double exact = {0};
  double *work = allocate(8 * n * sizeof(double));
  idx failures = !work || (large && !single.upper) ? -1 : 0;
  const idx length = (1 + cx) * n;
  for (idx p = 0; p < points && failures >= 0; p++, x += length, h += n * n, s += cx * n * n) {
    if (large && refine(cx, &single, h, s, x, work)) continue;
    if (large) memset(single.upper, 0, single.bytes); /* NaN may have reached the padding. */
    if (!exact.upper) exact = reserve_double(cx, n);
    if (!exact.upper) {
      failures = -1;
      break;
    }
    factorise_double(cx, &exact, h, s, 1);
    substitute_double(cx, &exact, x, 1);
    if (!isfinite(x[0])) failures++, memset(exact.upper, 0, exact.bytes);
  }
  free(work), free(single.upper), free(exact.upper);
  return failures;
}

/* Overwrite each row of x with the solution of its system. A real matrix comes transposed in h,
   with s null. A complex one is H + i S, for Hermitian H and S, and h and s hold the sums of their
   real and imaginary parts. Returns as cholesky_solve. */
idx lu_solve(idx points, idx n, const double *h, const double *s, double *x) {
  return s ? solve_general(1, points, n, h, s, x) : solve_general(0, points, n, h, h, x);
}
