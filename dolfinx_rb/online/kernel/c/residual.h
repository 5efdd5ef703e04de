/* Norms of the residual of a real model, with a point in each SIMD lane:

     r_j = sum_q theta_q (sum_k c_k R_kqj) - sum_q theta_q F_qj.

   The coefficients c of a few vectors of points stay in the first cache while R passes by. */

/* The coordinates j come in groups of GROUP. BLOCK vectors of points take one group at a time; a
   lone vector takes BLOCK groups, to have as many chains of multiply-adds. */
enum { GROUP = 3, BLOCK = 4 };

/* R is (groups, terms, n, GROUP) and F is (groups, loads, GROUP), with zeros after the last
   coordinate up to a multiple of BLOCK groups. */
typedef struct {
  idx n, terms, loads, rank;
  const double *of_operator, *of_load;
} Residual;

/* sums += x matrix, for rows x of several vectors, and the columns of several groups. */
INLINE void accumulate(const int vectors, idx length, const vec *x, idx x_stride,
                       const double *matrix, idx group_stride, vec sums[BLOCK][GROUP]) {
  for (idx k = 0; k < length; k++) EACH(b, BLOCK) {
      const vec left = held(x + b % vectors * x_stride + k);
      const double *right = matrix + b / vectors * group_stride + k * GROUP;
      EACH(j, GROUP) sums[b][j] += left * right[j];
    }
}

/* Each vector of points has its c, the operator's theta and the load's, one after the other. */
INLINE void squared_norms(const int vectors, Residual R, const vec *points, vec *squares) {
  const idx stride = R.n + R.terms + R.loads, term = R.n * GROUP, load = R.loads * GROUP;
  EACH(v, vectors) squares[v] = ZERO;
  for (idx g = 0; g * GROUP < R.rank; g += BLOCK / vectors) {
    vec r[BLOCK][GROUP] = {0};
    accumulate(vectors, R.loads, points + R.n + R.terms, stride, R.of_load + g * load, load, r);
    for (idx q = 0; q < R.terms; q++) {
      const double *matrix = R.of_operator + (g * R.terms + q) * term;
      vec sums[BLOCK][GROUP] = {0};
      accumulate(vectors, R.n, points, stride, matrix, R.terms * term, sums);
      EACH(b, BLOCK) EACH(j, GROUP) r[b][j] -= points[b % vectors * stride + R.n + q] * sums[b][j];
    }
    EACH(b, BLOCK) EACH(j, GROUP) squares[b % vectors] += r[b][j] * r[b][j];
  }
}

/* The norm at each point, from its rows of c and both thetas. Returns 0, or -1 without memory. */
idx residual_norms(idx points, idx n, idx terms, idx loads, idx rank, const double *of_operator,
                   const double *of_load, const double *c, const double *operator_theta,
                   const double *load_theta, double *norms) {
  const Residual R = {n, terms, loads, rank, of_operator, of_load};
  const idx stride = n + terms + loads;
  vec *given = allocate(BLOCK * stride * sizeof(vec)), squares[BLOCK];
  if (!given) return -1;
  for (idx p = 0, vectors; p < points; p += vectors * LANES) {
    vectors = points - p > (BLOCK - 1) * LANES ? BLOCK : 1;
    for (idx v = 0, first = p; v < vectors; v++, first += LANES) {
      vec *to = given + v * stride;
      to_lanes(to, c + first * n, points - first, n);
      to_lanes(to + n, operator_theta + first * terms, points - first, terms);
      to_lanes(to + n + terms, load_theta + first * loads, points - first, loads);
    }
    if (vectors == BLOCK) squared_norms(BLOCK, R, given, squares);
    else squared_norms(1, R, given, squares);
    for (idx k = 0; k < vectors * LANES && p + k < points; k++)
      norms[p + k] = sqrt(squares[k / LANES][k % LANES]);
  }
  free(given);
  return 0;
}
