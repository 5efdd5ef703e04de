/* A large general system, factorised in single precision and refined in double:

     r = b - A x,  L U d = P r,  x += d.

   The solution stands only if |r| <= TOLERANCE (|A| |x| + |b|) in every row. It then solves a system
   whose entries each differ from those of [A b] by round-off, whatever their scales. */
#define TOLERANCE 0x1p-51

/* Refinement is given up after STEPS, or when one fails to cut the error by a factor of GAIN. */
enum { STEPS = 6, GAIN = 30 };

typedef struct {
  vec *rounded, *z, *d; /* [A b] in single precision; z = (x, -1); the correction. */
  Step *steps;
  Scalar *r;
} Workspace;

INLINE vec absolute(vec x) { return (vec)((mask)x & INT64_MAX); }

INLINE vec row_size(const int type, Row x) {
  if (type & COMPLEX) return absolute(x.re) + absolute(x.im);
  return absolute(x.re);
}

/* Round a multiple of [A b] to single precision. Returns the multiple, which brings the entries
   of the first strip to about 1. */
INLINE double round_system(const int type, Systems a, Systems rounded) {
  typedef float half __attribute__((vector_size(sizeof(vec) / 2), may_alias));
  vec largest = ZERO;
  for (idx k = 0; k < parts(type) * a.n; k++) largest = larger(absolute(a.entries[k]), largest);
  const double scale = 1 / summed(REAL, largest)[0];
  for (idx t = 0, s = a.strips - 2 * rounded.strips; t < rounded.strips; t++, s += 2) {
    half *to = (half *)strip_of(rounded, 0, t);
    for (idx k = 0; k < parts(type) * a.n; k++) EACH(h, 2) {
        const vec *from = strip_of(a, 0, s + h < 0 ? 0 : s + h) + k;
        const vec x = s + h < 0 ? ZERO : *from; /* Wider strips may need more padding. */
        __builtin_prefetch(from + 32);
        to[2 * k + h] = __builtin_convertvector(scale * x, half);
      }
  }
  return scale;
}

/* Solve L y = scale P r, and put y in the last column. This spoils r. */
INLINE void substitute_lower(const int type, Systems a, const Step *steps, Scalar *r, double scale,
                             vec *z) {
  const Row zero = {ZERO, ZERO};
  for (idx s = 0, i = 0; s < a.strips; s++) {
    Row known = zero;
    for (idx j; i < a.n && (j = i + a.padding - s * width(type)) < width(type); i++) {
      const Scalar b = r[steps[i].pivot];
      r[steps[i].pivot] = r[i];
      Row rest = against(type, a, i, z, 0, s);
      const Row load = right_of(type, 0, zero, filled(type, (Scalar){scale * b.re, scale * b.im}));
      rest = (Row){plus(type, rest.re, load.re), plus(type, rest.im, load.im)};
      rest = row_sum(type, less(type, rest, get(type, strip_of(a, 0, s), i), known));
      const Row y = times(type, filled(type, steps[i].inverse), rest);
      known = right_of(type, j, zero, right_of(type, j - 1, y, known));
      set_entry(type, strip_of(a, 0, a.strips - 1), i, width(type) - 1,
                (Scalar){((floats)y.re)[0], ((floats)y.im)[0]});
    }
    put(type, z, s, known);
  }
}

/* Set r = -[A b] z, and return the largest |r| / (|[A b]| |z|) of any row. */
INLINE double backward_error(const int type, Systems a, const vec *z, Scalar *r) {
  double error = 0;
  for (idx next = 0; next < a.n; next += ROWS) {
    const idx i = smaller(next, a.n - ROWS); /* The last rows overlap those before. */
    Row sums[ROWS];
    vec sizes[ROWS];
    EACH(k, ROWS) sums[k] = (Row){ZERO, ZERO}, sizes[k] = ZERO;
    for (idx s = 0; s < a.strips; s++) {
      const Row x = get(type, z, s);
      EACH(k, ROWS) {
        const Row row = get(type, strip_of(a, 0, s), i + k);
        sums[k] = less(type, sums[k], row, x), sizes[k] += row_size(type, row) * row_size(type, x);
      }
    }
    EACH(k, ROWS) {
      const Row sum = row_sum(type, sums[k]);
      const double size = summed(REAL, sizes[k])[0];
      r[i + k] = (Scalar){sum.re[0], sum.im[0]};
      if (!(size < INFINITY)) return INFINITY;
      if (size_of(r[i + k]) > error * size) error = size_of(r[i + k]) / size;
    }
  }
  return error;
}

/* Try to find z, and tell whether it stands. [A b] is left as it is. */
INLINE int refine(const int type, Systems a, const Workspace *w) {
  const Systems rounded = one_system(type | SINGLE, a.n, w->rounded);
  const double scale = round_system(type, a, rounded);
  factorise_general(type | SINGLE, rounded, w->steps);
  memset(w->z, 0, parts(type) * a.strips * sizeof(vec));
  set_entry(type, w->z, a.strips - 1, LANES - 1, (Scalar){-1, 0});
  double weight = 1, previous = INFINITY;
  for (int step = 0; step < STEPS; step++) {
    substitute_upper(type | SINGLE, rounded, w->d);
    for (idx k = 0, column = a.padding; k < a.n; k++, column++) {
      const Scalar x = unknown(type, a, w->z, k), d = unknown(type | SINGLE, rounded, w->d, k);
      const Scalar sum = {x.re + weight * d.re, x.im + weight * d.im};
      set_entry(type, w->z, column / LANES, column % LANES, sum);
    }
    const double error = backward_error(type, a, w->z, w->r);
    if (error <= TOLERANCE) return 1;
    if (!(error < previous / GAIN)) break;
    double size = 0;
    for (idx k = 0; k < a.n; k++) size += size_of(w->r[k]);
    substitute_lower(type | SINGLE, rounded, w->steps, w->r, 1 / size, w->d);
    weight = size * scale, previous = error;
  }
  return 0;
}
