/* General systems: assemble a few, then solve those. */

/* The sizes from which single precision pays for its refinement, and the part of the first cache
   for the strips of systems that take turns. */
enum { REFINE_REAL_FROM = 128, REFINE_COMPLEX_FROM = 88, STRIP_BYTES = 20 << 10 };

/* Copy out the x of z = (x, -1), with complex entries interleaved; or NaN, unless all is finite. */
static void deliver(int type, Systems a, const vec *z, double *x) {
  int finite = 1;
  for (idx k = 0; k < a.n; k++) {
    const Scalar value = unknown(type & COMPLEX, a, z, k);
    finite &= isfinite(value.re) && isfinite(value.im);
    x[parts(type) * k] = value.re;
    if (type & COMPLEX) x[2 * k + 1] = value.im;
  }
  for (idx k = 0; !finite && k < parts(type) * a.n; k++) x[k] = NAN;
}

/* Overwrite the rows of x with the solutions. Single precision is tried while there is `credit`,
   which each success raises and each failure lowers. */
static void solve_general(int type, Systems all, double *x, const Workspace *w, idx *credit) {
  const idx length = parts(type) * all.n;
  idx most = TOGETHER;
  while (most > 1 && most * all.stride * sizeof(vec) > STRIP_BYTES) most /= 2;
  for (idx first = 0, count; first < all.count; first += count, x += count * length) {
    count = *credit ? 1 : smaller(most, all.count - first);
    const Systems a = some_of(all, first, count);
    SYSTEMS(m, a) {
      double *b = (double *)strip_of(a, m, a.strips - 1) + LANES - 1;
      for (idx k = 0; k < length; k++) b[k * LANES] = x[m * length + k];
    }
    const int solved = *credit && (type ? refine_complex : refine_real)(a, w);
    if (*credit) *credit += solved ? 1 : -1;
    if (!solved) LU[type].factorise(a, w->steps), LU[type].substitute(a, w->z);
    SYSTEMS(m, a) deliver(type, a, w->z + m * parts(type) * a.strips, x + m * length);
  }
}

/* Overwrite each row of x with the solution of its system, or with NaN if that is singular. `type`
   is REAL or COMPLEX, and the terms are as for `assemble`. Returns 0, or -1 without memory. */
idx lu_solve(idx points, idx n, idx type, const idx *counts, const vec *entries,
             const double *theta, double *x) {
  const int large = n >= (type ? REFINE_COMPLEX_FROM : REFINE_REAL_FROM) && n < 1 << ROW_BITS;
  Systems a = one_system(type & COMPLEX, n, NULL);
  const idx most = smaller(points, TOGETHER), row = parts(type) * a.strips;
  const idx rounded = large ? one_system(type | SINGLE, n, NULL).size : 0;
  const idx vectors = most * a.size + rounded + (most + 1) * row;
  a.entries = allocate(vectors * sizeof(vec) + n * (most * sizeof(Step) + sizeof(Scalar)));
  if (!a.entries) return -1;
  Workspace w = {.rounded = a.entries + most * a.size, .steps = (Step *)(a.entries + vectors)};
  w.d = w.rounded + rounded, w.z = w.d + row, w.r = (Scalar *)(w.steps + most * n);
  idx credit = large ? 2 : 0;
  for (idx p = 0; p < points; p += most) {
    a.count = smaller(most, points - p);
    assemble(type, a, counts, entries, theta + p * all_terms(counts));
    solve_general(type, a, x + p * parts(type) * n, &w, &credit);
  }
  free(a.entries);
  return 0;
}
