/* General systems: assemble a few, then solve them one by one. */

/* The sizes from which single precision pays for its refinement. */
enum { REFINE_REAL_FROM = 176, REFINE_COMPLEX_FROM = 104 };

/* Overwrite b, whose complex entries are interleaved, with the solution, or with NaN. Single
   precision is tried while there is `credit`, which each success raises and each failure lowers. */
INLINE void solve_general(const int type, System a, double *b, const Workspace *w, idx *credit) {
  const idx length = parts(type) * a.n;
  double *last = (double *)strip_of(a, a.strips - 1) + LANES - 1;
  for (idx k = 0; k < length; k++) last[k * LANES] = b[k];
  const int solved = *credit && refine(type, a, w);
  if (*credit) *credit += solved ? 1 : -1;
  if (!solved) factorise_general(type, a, w->steps), substitute_upper(type, a, w->z);
  int finite = 1;
  for (idx k = 0; k < a.n; k++) {
    const Scalar x = unknown(type, a, w->z, k);
    finite &= isfinite(x.re) && isfinite(x.im);
    b[parts(type) * k] = x.re;
    if (type & COMPLEX) b[2 * k + 1] = x.im;
  }
  for (idx k = 0; !finite && k < length; k++) b[k] = NAN;
}

/* Overwrite each row of x with the solution of its system, or with NaN if that is singular. `type`
   is REAL or COMPLEX, and the terms are given as for `assemble`. Returns 0, or -1 without memory. */
idx lu_solve(idx points, idx n, idx type, const idx *counts, const vec *entries,
             const double *theta, double *x) {
  const int large = n >= (type ? REFINE_COMPLEX_FROM : REFINE_REAL_FROM) && n < 1 << ROW_BITS;
  const System shape = system_at(type, n, NULL), single = system_at(type | SINGLE, n, NULL);
  const idx size = chunks_for(shape.strips * shape.stride) * CHUNK + 1, row = 2 * shape.strips;
  const idx all = smaller(points, TOGETHER) * size, rounded = large * single.strips * single.stride;
  vec *systems =
      allocate((all + rounded + 2 * row) * sizeof(vec) + n * (sizeof(Step) + sizeof(Scalar)));
  if (!systems) return -1;
  vec *z = systems + all + rounded;
  Step *steps = (Step *)(z + 2 * row);
  const Workspace w = {systems + all, z, z + row, steps, (Scalar *)(steps + n)};
  idx credit = large ? 2 : 0;
  for (idx p = 0; p < points; p += TOGETHER) {
    const idx used = smaller(TOGETHER, points - p);
    System a = system_at(type, n, systems);
    assemble(type, a, size, used, counts, entries, theta + p * (counts[0] + counts[1] + counts[2]));
    for (idx k = 0; k < used; k++, a.entries += size, x += parts(type) * n)
      if (type & COMPLEX) solve_general(COMPLEX, a, x, &w, &credit);
      else solve_general(REAL, a, x, &w, &credit);
  }
  free(systems);
  return 0;
}
