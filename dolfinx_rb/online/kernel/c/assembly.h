/* A = sum_q theta_q A_q at several points, stored as in strips.h. packing.py orders the terms. */

/* The registers hold a chunk of the sums of POINTS points. One pass over the terms, which may be
   far larger than the cache, serves two such groups. */
enum { POINTS = TOGETHER / 2 };

/* Some terms, as (chunks, count, CHUNK) vectors, and their first column of theta, whose rows are
   `stride` apart. */
typedef struct {
  idx count, stride;
  const vec *entries;
  const double *theta;
} Terms;

INLINE void combine_points(const int points, Terms terms, idx chunk, idx p, vec *out, idx stride) {
  const vec *entries = terms.entries + chunk * terms.count * CHUNK;
  const double *theta = terms.theta + p * terms.stride;
  /* Each group of points fetches its half of the chunk after next. */
  const idx ahead = 2 * terms.count * CHUNK + p / POINTS * CHUNK / 2;
  vec sums[POINTS][CHUNK];
  EACH(r, points) EACH(c, CHUNK) sums[r][c] = ZERO;
  for (idx q = 0; q < terms.count; q++, entries += CHUNK) {
    EACH(c, CHUNK / 2) __builtin_prefetch(entries + ahead + c, 0, 2);
    EACH(c, CHUNK) {
      const vec term = held(entries + c);
      EACH(r, points) sums[r][c] += theta[r * terms.stride + q] * term;
    }
  }
  EACH(r, points) EACH(c, CHUNK) out[(p + r) * stride + c] = sums[r][c];
}

/* Sum the terms in some chunks from `first` on. The sums of point p start at out[p * stride]. */
static void combine(Terms terms, idx first, idx chunks, idx points, vec *out, idx stride) {
  for (idx chunk = first; chunk < first + chunks; chunk++, out += CHUNK) {
    idx p = 0;
    for (; p + POINTS <= points; p += POINTS) combine_points(POINTS, terms, chunk, p, out, stride);
    for (; p < points; p++) combine_points(1, terms, chunk, p, out, stride);
  }
}

/* A_IJ += H_IJ + S_IJ and A_JI += (H_IJ - S_IJ)^*, for the square tiles I <= J of a matrix that is
   padded above as it is on the left. This overwrites h. */
INLINE void add_tile(const int type, Systems a, idx m, idx I, idx J, vec *h, const vec *s) {
  const idx top = I * LANES - a.padding, left = J * LANES - a.padding;
  const idx end = parts(type) * smaller(LANES, a.n - top);
  for (idx k = top < 0 ? -top * parts(type) : 0; k < end; k++)
    strip_of(a, m, J)[top * parts(type) + k] += h[k] + s[k];
  if (I == J) return;
  for (idx k = 0; k < parts(type) * LANES; k++) h[k] = k % parts(type) ? s[k] - h[k] : h[k] - s[k];
  for (idx j = 0; j < LANES && left + j < a.n; j++) EACH(part, parts(type)) {
      vec column = ZERO;
      EACH(i, LANES) column[i] = lane(REAL, h + parts(type) * i + part, j);
      strip_of(a, m, I)[(left + j) * parts(type) + part] += column;
    }
}

INLINE idx all_terms(const idx *counts) { return counts[0] + counts[1] + counts[2] + counts[3]; }

/* Form the matrices of the systems, one for each row of theta.

   The terms come in four groups, whose sizes are `counts`: any matrices, then Hermitian ones that
   sum to H, then skew-Hermitian ones that sum to S, then real symmetric ones of a complex system,
   which join H. Of the last three only the upper tiles are given, which halves their cost; and of
   the last only the real parts, which halves it again. */
static void assemble(int type, Systems a, const idx *counts, const vec *entries,
                     const double *theta) {
  const idx terms = all_terms(counts);
  const idx whole = chunks_for(a.strips * a.stride), tile = chunks_for(parts(type) * LANES);
  combine((Terms){counts[0], terms, entries, theta}, 0, whole, a.count, a.entries, a.size);
  if (counts[0] == terms) return;
  entries += counts[0] * whole * CHUNK, theta += counts[0];
  const Terms hermitian = {counts[1], terms, entries, theta};
  const idx tiles = a.strips * (a.strips + 1) / 2, real_tile = chunks_for(LANES);
  entries += counts[1] * tiles * tile * CHUNK, theta += counts[1];
  const Terms skew = {counts[2], terms, entries, theta};
  entries += counts[2] * tiles * tile * CHUNK, theta += counts[2];
  const Terms real = {counts[3], terms, entries, theta};
  enum { ROOM = 2 * LANES };
  vec h[TOGETHER * ROOM], s[TOGETHER * ROOM];
  for (idx J = 0, first = 0; J < a.strips; J++)
    for (idx I = 0; I <= J; I++, first += tile) {
      combine(hermitian, first, tile, a.count, h, ROOM);
      if (real.count) {
        combine(real, first / tile * real_tile, real_tile, a.count, s, ROOM);
        for (idx p = 0; p < a.count; p++) EACH(i, LANES) h[p * ROOM + 2 * i] += s[p * ROOM + i];
      }
      combine(skew, first, tile, a.count, s, ROOM);
      for (idx p = 0; p < a.count; p++)
        if (type & COMPLEX) add_tile(COMPLEX, a, p, I, J, h + p * ROOM, s + p * ROOM);
        else add_tile(REAL, a, p, I, J, h + p * ROOM, s + p * ROOM);
    }
}
