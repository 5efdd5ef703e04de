/* General systems, by LU factorisation with partial pivoting:

     P [A b] = L [U y],  U x = y,  where U has a unit diagonal.

   L, U and y overwrite [A b], which is stored as in strips.h. In double precision L is used once,
   so a strip is spared the exchanges of the steps after its own. In single precision L is kept for
   refinement, and each exchange is made in all strips. */

/* ROWS rows are updated together, so that their chains of multiply-adds overlap. A row's number
   takes ROW_BITS bits of a float, or twice as many of a double. */
enum { ROWS = LANES == 8 ? 4 : 2, ROW_BITS = 12 };

/* Step k exchanges rows k and `pivot`, and divides by l_kk. */
typedef struct {
  idx pivot;
  Scalar inverse;
} Step;

INLINE int32_t last_bits(const int type) { return (1 << (type & SINGLE ? 1 : 2) * ROW_BITS) - 1; }

/* The search for a pivot has no branch. An entry bids the size of its larger part, with the last
   bits replaced by the number of its row, so the highest bid in a lane names the row. */
INLINE vec higher_bid(const int type, vec best, Row row, short_mask number) {
  mask leading = (mask)ZERO + (INT64_MAX ^ last_bits(type));
  if (type & SINGLE) leading = (mask)((short_mask)ZERO + (INT32_MAX ^ last_bits(type)));
  vec bid = (vec)(((mask)row.re & leading) | (mask)number);
  const vec other = (vec)(((mask)row.im & leading) | (mask)number);
  if (type & COMPLEX) bid = type & SINGLE ? larger_floats(bid, other) : larger(bid, other);
  return type & SINGLE ? larger_floats(bid, best) : larger(bid, best);
}

INLINE short_mask row_number(const int type, idx i) {
  return type & SINGLE ? (short_mask)ZERO + (int32_t)i : (short_mask)((mask)ZERO + i);
}

INLINE idx highest_bidder(const int type, vec best, idx j, idx k) {
  const idx bid = type & SINGLE ? ((short_mask)best)[j] : ((mask)best)[j];
  const idx row = bid & last_bits(type);
  return row > k ? row : k; /* A CPU may flush the bids of a column of zeros. */
}

/* An entry of L, in every lane. */
INLINE Row factor(const int type, const vec *strip, idx i, idx j) {
  return filled(type, entry(type, strip, i, j));
}

INLINE void exchange(const int type, vec *strip, idx i, idx k) {
  const Row kept = get(type, strip, i);
  put(type, strip, i, get(type, strip, k)), put(type, strip, k, kept);
}

/* Bring the pivot of column k, which lies in lane j of strip s, to row k. Returns that row of U,
   with zeros in place of L. */
INLINE Row take_pivot(const int type, Systems a, idx s, idx j, idx k, vec best, Step *step) {
  vec *strip = strip_of(a, 0, s);
  const idx pivot = highest_bidder(type, best, j, k);
  const Scalar inverse = reciprocal(type, entry(type, strip, pivot, j));
  const Row top = get(type, strip, pivot), scaled = times(type, filled(type, inverse), top);
  *step = (Step){pivot, inverse};
  put(type, strip, pivot, get(type, strip, k));
  put(type, strip, k, right_of(type, j, scaled, top));
  if (type & SINGLE && pivot != k)
    for (idx t = 0; t < a.strips; t++)
      if (t != s) exchange(type, strip_of(a, 0, t), pivot, k);
  return right_of(type, j, scaled, (Row){ZERO, ZERO});
}

/* Subtract multiples of u, by lane j, from the rows from `first` on; or leave them, without
   `subtract`. Returns their highest bids. */
INLINE vec sweep(const int type, const int subtract, vec *strip, idx first, idx n, idx j, Row u) {
  vec best = ZERO;
  short_mask number = row_number(type, first);
  for (idx i = first; i < n; i++, number += row_number(type, 1)) {
    Row row = get(type, strip, i);
    if (subtract) put(type, strip, i, row = less(type, row, factor(type, strip, i, j), u));
    best = higher_bid(type, best, row, number);
  }
  return best;
}

/* Take the steps whose columns lie in strip s, within that strip. A pivot is a long chain of
   operations that wait for each other, so the systems take turns. Each has n of `steps`. */
INLINE void factorise_strip(const int type, Systems a, idx s, Step *steps) {
  const idx first = s ? s * width(type) - a.padding : 0;
  vec best[TOGETHER];
  Row u[TOGETHER];
  SYSTEMS(m, a) best[m] = sweep(type, 0, strip_of(a, m, s), first, a.n, 0, (Row){ZERO, ZERO});
  for (idx j = s ? 0 : a.padding, k = first; k < a.n; j++, k++) {
    SYSTEMS(m, a) u[m] = take_pivot(type, some_of(a, m, 1), s, j, k, best[m], steps + m * a.n + k);
    if (j == width(type) - 1) break;
    SYSTEMS(m, a) best[m] = sweep(type, 1, strip_of(a, m, s), k + 1, a.n, j, u[m]);
  }
}

/* A panel is LANES columns of L: a strip of doubles, or half a strip of floats. Its column k lies
   in lane `lane` + k, and belongs to step `first` + k, or is padding if that is negative. */
typedef struct {
  const vec *strip;
  idx lane, first;
} Panel;

/* A_22 -= L_21 U_12, in some rows from row i. */
INLINE void update_rows(const int type, const int count, const int rows, idx i, Panel l,
                        Row u[LANES][2], vec *strips, idx stride) {
  Row sums[ROWS][2];
  EACH(r, rows) EACH(s, count) sums[r][s] = get(type, strips + s * stride, i + r);
  EACH(back, LANES) {
    const int k = LANES - 1 - back;
    if (l.first + k < 0) break;
    EACH(r, rows) {
      const Row multiple = factor(type, l.strip, i + r, l.lane + k);
      EACH(s, count) sums[r][s] = less(type, sums[r][s], multiple, u[k][s]);
    }
  }
  EACH(r, rows) EACH(s, count) put(type, strips + s * stride, i + r, sums[r][s]);
}

/* Take the steps of a panel in `count` strips on its right. Their rows of U, U_12 = L_11^-1 A_12,
   stay in registers while the rows below pass by. */
INLINE void apply_panel(const int type, const int count, Systems a, Panel l, const Step *steps,
                        vec *strips) {
  Row u[LANES][2];
  EACH(k, LANES) EACH(s, count) {
    const idx i = l.first + k;
    u[k][s] = (Row){ZERO, ZERO};
    if (i < 0) continue;
    vec *strip = strips + s * a.stride;
    Row row = get(type, strip, type & SINGLE ? i : steps[i].pivot);
    if (!(type & SINGLE)) put(type, strip, steps[i].pivot, get(type, strip, i));
    EACH(j, k) row = less(type, row, factor(type, l.strip, i, l.lane + j), u[j][s]);
    put(type, strip, i, u[k][s] = times(type, filled(type, steps[i].inverse), row));
  }
  idx i = l.first + LANES;
  for (; i + ROWS <= a.n; i += ROWS) update_rows(type, count, ROWS, i, l, u, strips, a.stride);
  /* With the padding, the rows are one short of a multiple of ROWS. */
  if (i < a.n) update_rows(type, count, ROWS - 1, i, l, u, strips, a.stride);
}

/* Left-looking: a strip takes the steps of all those before it while it is in the first cache.
   Real strips take them in pairs, to fill as many registers as a complex one. */
INLINE void factorise_general(const int type, Systems a, Step *steps) {
  for (idx s = 0; s < a.strips; s++) {
    const int paired = !(type & COMPLEX) && s > 0, leads = (a.strips - s) % 2 == 0;
    const idx first = paired && !leads ? (s - 1) * width(type) : a.padding / LANES * LANES;
    SYSTEMS(m, a) for (idx column = first; column < s * width(type); column += LANES) {
      const Panel l = {strip_of(a, m, column / width(type)), column % width(type),
                       column - a.padding};
      if (paired && leads) apply_panel(type, 2, a, l, steps + m * a.n, strip_of(a, m, s));
      else apply_panel(type, 1, a, l, steps + m * a.n, strip_of(a, m, s));
    }
    factorise_strip(type, a, s, steps);
  }
}

/* The row that stands in for row i, where ROWS rows reach beyond the matrix. */
INLINE idx within(Systems a, idx i) { return i < 0 ? 0 : smaller(i, a.n - 1); }

/* Minus the products of z with ROWS rows from row i, in every lane. They run over the strips from
   `first` to `last`, by a `step` of 1 or -1. */
INLINE void products(const int type, Systems a, idx i, const vec *z, idx first, idx last, idx step,
                     Row sums[ROWS]) {
  EACH(r, ROWS) sums[r] = (Row){ZERO, ZERO};
  for (idx t = first; t != last + step; t += step) EACH(r, ROWS)
    sums[r] = less(type, sums[r], get(type, strip_of(a, 0, t), within(a, i + r)), get(type, z, t));
  EACH(r, ROWS) sums[r] = row_sum(type, sums[r]);
}

/* Solve [U y] z = 0 for z = (x, -1) in each system, ROWS unknowns at a time. Those that are not yet
   known are zero, which hides L. */
INLINE void substitute_upper(const int type, Systems a, vec *solutions) {
  const idx length = parts(type) * a.strips;
  memset(solutions, 0, a.count * length * sizeof(vec));
  for (idx i = a.n + 1 - ROWS; i + ROWS > 0; i -= ROWS) SYSTEMS(m, a) {
      const idx s = (i + a.padding) / width(type), j = (i + a.padding) % width(type);
      vec *z = solutions + m * length;
      Row x[ROWS], known = get(type, z, s);
      products(type, some_of(a, m, 1), i, z, a.strips - 1, s, -1, x);
      if (i + ROWS > a.n) x[ROWS - 1] = filled(type, (Scalar){-1, 0});
      EACH(back, ROWS) {
        const int c = ROWS - 1 - back;
        known = right_of(type, j + c, known, i + c < 0 ? (Row){ZERO, ZERO} : x[c]);
        EACH(r, c)
          x[r] = less(type, x[r], factor(type, strip_of(a, m, s), within(a, i + r), j + c), x[c]);
      }
      put(type, z, s, right_of(type, j - 1, known, (Row){ZERO, ZERO}));
    }
}

/* LU[type] has functions for each type. Inlined into one, they take twice as long to compile. */
#define SPECIALISE(type)                                                                     \
  APART void factorise_##type(Systems a, Step *steps) { factorise_general(type, a, steps); } \
  APART void substitute_##type(Systems a, vec *z) { substitute_upper(type, a, z); }
SPECIALISE(0) SPECIALISE(1) SPECIALISE(2) SPECIALISE(3)

static const struct {
  void (*factorise)(Systems, Step *), (*substitute)(Systems, vec *);
} LU[] = {{factorise_0, substitute_0}, {factorise_1, substitute_1},
          {factorise_2, substitute_2}, {factorise_3, substitute_3}};
