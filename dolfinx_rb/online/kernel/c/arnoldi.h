/* The band Arnoldi process of P = S^-1 M from p loads, and time steps in its space; see krylov.py.

   Solve j has the right-hand side b_j: load j, or M q_(j-p). Its solution is w_j = sum_i C_ji q_i,
   over i <= j, with M-orthonormal q_i. A space of size m has m vectors and p + m solves. */

typedef struct {
  /* `length` is n padded. A row of C has `room` entries, of which `reach` + 1 are not zero. */
  idx n, length, loads, reach, room;
  Factors factors;
  int diagonal_mass;
  vec *mass, *w, *q, *mass_q, *C;
  /* The norm of each q_i; and of each w_j, what C misses of it and the sum of its parts' norms. */
  vec *norms, *dropped, *parts;
} Space;

/* The steps, of which step k solves  mean(y) + H z = B phi_k,  with z = new_k y_k - old_k y_(k-1).
   Here the first p rows of C are B^T, and the others H^T. */
typedef struct {
  idx count;
  double sigma;
  const double *new, *old;
  vec *phi;
} Steps;

static void mass_times(const Space *s, const vec *x, vec *y) {
  if (s->diagonal_mass)
    for (idx k = 0; k < s->length; k++) y[k] = s->mass[k] * x[k];
  else
    for (idx I = 0; I < s->length; I += TILE)
      panel_times(s->length, s->mass + I * s->length, x, y + I);
}

/* Take from x its parts along q_first, ..., q_(j-1), and return those in h. */
INLINE void orthogonalise(const Space *s, idx first, idx j, vec *x, vec *h) {
  const idx length = s->length;
  for (idx i = first; i < j; i++) h[i] = inner(length, s->mass_q + i * length, x);
  for (idx k = 0; k < length; k += TILE) {
    vec sums[TILE] = {0};
    for (idx i = first; i < j; i++) EACH(t, TILE) sums[t] += h[i] * s->q[i * length + k + t];
    EACH(t, TILE) x[k + t] -= sums[t];
  }
}

/* Do solve j, and make q_j of it. The loads are in their rows of w. `h` has room for j vectors. */
APART void extend(const Space *s, idx j, vec *h) {
  const idx length = s->length, first = j > s->reach ? j - s->reach : 0;
  vec *w = s->w + j * length, *q = s->q + j * length, *mass_q = s->mass_q + j * length;
  vec *C = s->C + j * s->room, dropped = ZERO, corrections = ZERO, parts = ZERO;
  if (j >= s->loads) memcpy(w, mass_q - s->loads * length, length * sizeof(vec));
  solve_factorised(s->n, s->factors, w);
  memcpy(q, w, length * sizeof(vec));
  clear(C, first);
  orthogonalise(s, first, j, q, C);
  orthogonalise(s, 0, j, q, h);
  for (idx i = 0; i < j; i++) {
    corrections += h[i] * h[i];
    parts += (absolute(C[i]) + absolute(h[i])) * s->norms[i];
    if (i < first) dropped += absolute(h[i]) * s->norms[i];
    else C[i] += h[i];
  }
  mass_times(s, q, mass_q);
  const vec square = inner(length, q, mass_q), norm = root_of(inner(length, q, q));
  /* What the second pass has still shortened much is round-off, and no new direction. */
  const mask is_new = (mask)(square > corrections);
  const vec scale = choose(is_new, 1 / root_of(square), ZERO);
  for (idx k = 0; k < length; k++) q[k] *= scale, mass_q[k] *= scale;
  C[j] = square * scale, s->norms[j] = norm * scale;
  s->dropped[j] = dropped + choose(is_new, ZERO, norm), s->parts[j] = parts + norm;
}

/* The norm of the part of w_j that lies beyond the first m vectors, at most. */
INLINE vec beyond(const Space *s, idx j, idx m) {
  vec sum = ZERO;
  for (idx i = m; i <= j; i++) sum += absolute(s->C[j * s->room + i]) * s->norms[i];
  return sum;
}

/* End the process at size m in some lanes. Their later vectors are zero, so that a point's result
   does not depend on how long its neighbours go on. */
static void close_lanes(const Space *s, idx m, mask lanes) {
  for (idx j = m; j < m + s->loads; j++) {
    s->dropped[j] += choose(lanes, beyond(s, j, m), ZERO);
    for (vec *C = s->C + j * s->room + m; C <= s->C + j * s->room + j; C++)
      *C = choose(lanes, ZERO, *C);
    for (vec *x = s->mass_q + j * s->length; x < s->mass_q + (j + 1) * s->length; x++)
      *x = choose(lanes, ZERO, *x);
  }
}

/* Row i of the m x m matrix H has its entries in the columns from `lowest` to before `end`. */
INLINE idx lowest(const Space *s, idx i) { return i > s->loads ? i - s->loads : 0; }
INLINE idx end(const Space *s, idx i, idx m) { return smaller(m, i + s->reach - s->loads + 1); }

/* x += factor H z + B phi. */
INLINE void add_recurrence(const Space *s, idx m, double factor, const vec *z, const vec *phi,
                           vec *x) {
  const idx p = s->loads;
  for (idx d = -p; d < end(s, 0, m); d++) {
    const idx first = d < 0 ? -d : 0, last = d < 0 ? m : m - d, stride = s->room + 1;
    const vec *diagonal = s->C + (p + d) * s->room;
    for (idx i = first; i < last; i++) x[i] += diagonal[i * stride] * (factor * z[i + d]);
  }
  for (idx j = 0; j < p; j++)
    for (idx i = 0; i <= j && i < m; i++) x[i] += s->C[j * s->room + i] * phi[j];
}

/* The LU factors of sigma + new H within its band, with the reciprocals of the pivots. */
static void factorise_step(const Space *s, idx m, double sigma, double new, vec *lu) {
  for (idx i = 0; i < m; i++) {
    vec *row = lu + i * m;
    for (idx l = lowest(s, i); l < end(s, i, m); l++)
      row[l] = new * s->C[(s->loads + l) * s->room + i] + (l == i ? sigma : 0);
    for (idx l = lowest(s, i); l < i; l++) {
      row[l] *= lu[l * m + l];
      for (idx c = l + 1; c < end(s, l, m); c++) row[c] -= row[l] * lu[l * m + c];
    }
    row[i] = 1 / row[i];
  }
}

INLINE void solve_step(const Space *s, idx m, const vec *lu, vec *y) {
  for (idx i = 0; i < m; i++)
    for (idx l = lowest(s, i); l < i; l++) y[i] -= lu[i * m + l] * y[l];
  for (idx i = m - 1; i >= 0; i--) {
    vec sum = y[i];
    for (idx l = end(s, i, m) - 1; l > i; l--) sum -= lu[i * m + l] * y[l];
    y[i] = sum * lu[i * m + i];
  }
}

/* Take all steps in the space of size m, into rows of y that are padded to whole tiles.
   Returns the sum over the steps of what the space is too small for, and in `largest` about the
   largest norm of a state. */
APART vec march(const Space *s, idx m, Steps steps, vec *y, vec *lu, vec *largest) {
  const idx width = whole_tiles(m), p = s->loads;
  vec missed = ZERO, outside[p];
  for (idx j = 0; j < p; j++) outside[j] = beyond(s, m + j, m);
  clear(y, width), *largest = ZERO;
  for (idx k = 0; k < steps.count; k++, y += width) {
    const double new = steps.new[k], old = steps.old[k];
    const vec *phi = steps.phi + k * p;
    vec *next = y + width, norm = ZERO;
    for (idx i = 0; i < width; i++) next[i] = (steps.sigma - 1) * y[i];
    add_recurrence(s, m, old, y, phi, next);
    if (new && (!k || new != steps.new[k - 1])) factorise_step(s, m, steps.sigma, new, lu);
    if (new) solve_step(s, m, lu, next);
    else if (steps.sigma != 1)
      for (idx i = 0; i < m; i++) next[i] *= 1 / steps.sigma;
    for (idx j = m; j < m + p; j++)
      if (j < p) missed += outside[j - m] * absolute(phi[j]);
      else missed += outside[j - m] * absolute(old * y[j - p] - new * next[j - p]);
    for (idx i = 0; i < p && i < m; i++) norm += absolute(next[i]) * s->norms[i];
    *largest = larger(norm, *largest);
  }
  return missed;
}
