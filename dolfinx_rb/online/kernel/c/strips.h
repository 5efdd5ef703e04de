/* How a general system [A b] is stored, and the arithmetic of its rows.

   The columns are cut into strips as wide as a vector, and a strip is stored row after row, so to
   exchange or combine rows takes whole vectors. A complex row has two: the real parts, then the
   imaginary ones. Columns of zeros before A make b the last column of the last strip. They cost
   nothing there, while padding on the right would take part in every step of an elimination.

   `type` holds the flags below. It is a constant wherever speed matters. With SINGLE, the
   bits of a `vec` are twice as many floats. */
enum { REAL = 0, COMPLEX = 1, SINGLE = 2 };

/* Assembly writes CHUNK vectors at a time, in at most TOGETHER systems. */
enum { CHUNK = 4, TOGETHER = 2 * TILE };

typedef float floats __attribute__((vector_size(sizeof(vec)), may_alias));
typedef int32_t short_mask __attribute__((vector_size(sizeof(vec))));
typedef float any_float __attribute__((may_alias));

typedef struct {
  double re, im;
} Scalar;

typedef struct {
  vec re, im;
} Row;

/* `count` systems of n equations. Strips are `stride` vectors apart, and systems `size`. */
typedef struct {
  idx n, strips, padding, stride, size, count;
  vec *entries;
} Systems;

#define SYSTEMS(m, a) _Pragma("GCC unroll 1") for (idx m = 0; m < (a).count; m++)

INLINE int parts(const int type) { return type & COMPLEX ? 2 : 1; }

INLINE int width(const int type) { return type & SINGLE ? 2 * LANES : LANES; }

INLINE idx chunks_for(idx vectors) { return (vectors + CHUNK - 1) / CHUNK; }

/* Odd numbers keep the strips, and the systems, from competing for the same sets of the cache. */
INLINE Systems one_system(const int type, idx n, vec *entries) {
  const idx strips = n / width(type) + 1, stride = (n | 1) * parts(type);
  const idx size = chunks_for(strips * stride) * CHUNK + 1;
  return (Systems){n, strips, strips * width(type) - n - 1, stride, size, 1, entries};
}

INLINE Systems some_of(Systems a, idx first, idx count) {
  a.entries += first * a.size, a.count = count;
  return a;
}

/* Strip s of system m. */
INLINE vec *strip_of(Systems a, idx m, idx s) { return a.entries + m * a.size + s * a.stride; }

INLINE Row get(const int type, const vec *strip, idx i) {
  return type & COMPLEX ? (Row){strip[2 * i], strip[2 * i + 1]} : (Row){strip[i], ZERO};
}

INLINE void put(const int type, vec *strip, idx i, Row row) {
  strip[parts(type) * i] = row.re;
  if (type & COMPLEX) strip[2 * i + 1] = row.im;
}

INLINE double lane(const int type, const vec *x, idx j) {
  return type & SINGLE ? ((const any_float *)x)[j] : ((const double *)x)[j];
}

INLINE Scalar entry(const int type, const vec *strip, idx i, idx j) {
  const vec *row = strip + parts(type) * i;
  return (Scalar){lane(type, row, j), type & COMPLEX ? lane(type, row + 1, j) : 0};
}

INLINE void set_entry(const int type, vec *strip, idx i, idx j, Scalar value) {
  EACH(part, parts(type)) {
    vec *x = strip + parts(type) * i + part;
    if (type & SINGLE) ((any_float *)x)[j] = part ? value.im : value.re;
    else ((double *)x)[j] = part ? value.im : value.re;
  }
}

/* Entry k of a vector z that [A b] multiplies. It is padded alike, with a row for each strip. */
INLINE Scalar unknown(const int type, Systems a, const vec *z, idx k) {
  const uint64_t column = k + a.padding;
  return entry(type, z, column / width(type), column % width(type));
}

/* The lanes of a that lie right of lane j, and the others of b. */
INLINE Row right_of(const int type, idx j, Row a, Row b) {
  static const int32_t step[4 * LANES] = {[2 * LANES ... 4 * LANES - 1] = -1};
  mask right;
  memcpy(&right, step + 2 * LANES - (type & SINGLE ? 1 : 2) * (j + 1), sizeof right);
  return (Row){choose(right, a.re, b.re), choose(right, a.im, b.im)};
}

INLINE vec spread(const int type, double a) {
  if (type & SINGLE) return (vec)((float)a - (floats)ZERO);
  return a - ZERO;
}

INLINE vec product(const int type, vec a, vec b) {
  if (type & SINGLE) return (vec)((floats)a * (floats)b);
  return a * b;
}

INLINE vec plus(const int type, vec a, vec b) {
  if (type & SINGLE) return (vec)((floats)a + (floats)b);
  return a + b;
}

INLINE vec minus(const int type, vec a, vec b) {
  if (type & SINGLE) return (vec)((floats)a - (floats)b);
  return a - b;
}

INLINE vec larger_floats(vec a, vec b) {
#if defined(__AVX__)
  __asm__("vmaxps %2, %1, %0" : "=v"(a) : "v"(a), "v"(b));
  return a;
#else
  return choose((mask)((floats)a > (floats)b), a, b);
#endif
}

INLINE Row filled(const int type, Scalar a) {
  return (Row){spread(type, a.re), spread(type, a.im)};
}

/* a x, lane by lane. */
INLINE Row times(const int type, Row a, Row x) {
  if (!(type & COMPLEX)) return (Row){product(type, a.re, x.re), ZERO};
  return (Row){minus(type, product(type, a.re, x.re), product(type, a.im, x.im)),
               plus(type, product(type, a.re, x.im), product(type, a.im, x.re))};
}

/* y - a x, lane by lane. */
INLINE Row less(const int type, Row y, Row a, Row x) {
  y.re = minus(type, y.re, product(type, a.re, x.re));
  if (!(type & COMPLEX)) return y;
  y.im = minus(type, y.im, product(type, a.re, x.im));
  return (Row){plus(type, y.re, product(type, a.im, x.im)),
               minus(type, y.im, product(type, a.im, x.re))};
}

/* Give every lane the sum of all, by adding halves, then quarters, and so on. */
INLINE vec summed(const int type, vec x) {
#if defined(__clang__)
  double sum = 0;
  for (int l = 0; l < width(type); l++) sum += lane(type, &x, l);
  return spread(type, sum);
#else
  static const int32_t order[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  short_mask own;
  memcpy(&own, order, sizeof own);
  EACH(step, 4) if (LANES >> step >= (type & SINGLE ? 1 : 2))
    x = plus(type, x, (vec)__builtin_shuffle((floats)x, own ^ (LANES >> step)));
  return x;
#endif
}

INLINE Row row_sum(const int type, Row x) {
  return (Row){summed(type, x.re), type & COMPLEX ? summed(type, x.im) : ZERO};
}

/* |re| + |im| */
INLINE double size_of(Scalar a) { return fabs(a.re) + fabs(a.im); }

/* 1 / a. Where its squares could overflow or underflow, a is scaled first. */
INLINE Scalar reciprocal(const int type, Scalar a) {
  if (!(type & COMPLEX)) return (Scalar){1 / a.re, 0};
  const double square = a.re * a.re + a.im * a.im, inverse = 1 / square;
  if (__builtin_expect(square > 1e-300 && square < 1e300, 1))
    return (Scalar){inverse * a.re, -inverse * a.im};
  const double scale = 1 / size_of(a), re = scale * a.re, im = scale * a.im;
  const double factor = scale / (re * re + im * im);
  return (Scalar){factor * re, -factor * im};
}
