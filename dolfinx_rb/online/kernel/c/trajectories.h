/* Trajectories and the norms of their residuals, with a point in each lane; see krylov.py. */

/* As `_Arguments` there. The arrays from `theta` on have a row for each point. */
typedef struct {
  idx points, n, rank, loads, steps, least, most, terms, masses, outer_terms, outer_masses;
  idx symmetric;
  double sigma, pole, accuracy;
  const double *new, *old, *pencil, *mass, *outer_pencil, *outer_mass, *rotation;
  const double *theta, *mass_theta, *inner_loads, *outer_loads, *phi, *tolerated;
  double *coefficients, *measures, *factor_sizes;
} Trajectories;

/* The measures of each step, as in `Measures`. */
enum { SQUARE, SUMMANDS, SOLVED, DROPPED, SPREAD, STATE, MEAN, RATE, MEASURES };

/* Grow the space until the trajectory of each lane lies in it, and return its size. */
static idx converge(const Trajectories *t, const Space *s, Steps steps, vec tolerated, vec *y,
                    vec *scratch, mask *done) {
  *done = (mask){0};
  for (idx j = 0, m = t->least;; m += 1 + m / 8) {
    m = smaller(whole_tiles(s->loads + m) - s->loads, m > t->n ? t->most : t->n);
    for (; j < s->loads + m; j++) extend(s, j, scratch);
    vec largest, missed = march(s, m, steps, y, scratch, &largest);
    *done |= (mask)(missed <= t->accuracy * largest + tolerated);
    const mask over = *done | (mask)(missed != missed);
    int all = 1;
    EACH(l, LANES) all &= over[l] != 0;
    close_lanes(s, m, over);
    if (all || m == t->most) return m;
  }
}

/* Measure TILE steps from k on, given the Gram matrices of the solves' residuals and of the q_i.
   Steps after the last repeat it. */
APART void measure(const Space *s, idx m, Steps steps, double pole, idx k, const vec *y,
                   const vec *of_residuals, const vec *residual_norms, const vec *of_vectors,
                   vec *scratch, vec found[MEASURES][TILE]) {
  const idx p = s->loads, width = whole_tiles(m), solves = whole_tiles(p + m);
  vec *weights = scratch, *states = weights + TILE * solves, *means = states + TILE * width;
  vec *rates = means + TILE * width, *defect = rates + TILE * width;
  for (idx t = 0; t < TILE; t++) {
    const idx step = smaller(k + t, steps.count - 1);
    const vec *before = y + step * width, *after = before + width;
    vec *zeta = weights + t * solves;
    memcpy(zeta, steps.phi + step * p, p * sizeof(vec));
    for (idx j = p + m; j < solves; j++) zeta[j] = ZERO;
    for (idx i = 0; i < width; i++) {
      const vec mean = steps.sigma * after[i] + (1 - steps.sigma) * before[i];
      const vec z = steps.new[step] * after[i] - steps.old[step] * before[i];
      states[t * width + i] = after[i], means[t * width + i] = mean, defect[i] = -mean;
      rates[t * width + i] = z + pole * mean;
      if (i < m) zeta[p + i] = -z;
    }
    add_recurrence(s, m, 1, zeta + p, zeta, defect);
    vec summands = ZERO, solved = ZERO, dropped = ZERO, unsolved = ZERO, spread = ZERO;
    for (idx j = 0; j < p + m; j++) {
      const vec size = absolute(zeta[j]);
      summands += size * residual_norms[j];
      solved += size * s->parts[j], dropped += size * s->dropped[j];
    }
    for (idx i = 0; i < m; i++)
      unsolved += absolute(defect[i]) * s->norms[i], spread += absolute(after[i]) * s->norms[i];
    found[SUMMANDS][t] = summands, found[SOLVED][t] = solved;
    found[DROPPED][t] = dropped + unsolved, found[SPREAD][t] = spread;
  }
  squares_of(solves, of_residuals, weights, found[SQUARE]);
  squares_of(width, of_vectors, states, found[STATE]);
  squares_of(width, of_vectors, rates, found[RATE]);
  if (steps.sigma == 1) memcpy(found[MEAN], found[STATE], sizeof found[MEAN]);
  else squares_of(width, of_vectors, means, found[MEAN]);
}

/* Write c_k = sum_i y_ki q_i for each instant, in the rows of the lanes that are used. */
APART void write_states(idx n, idx length, idx m, idx instants, const vec *y, const vec *q,
                        idx used, double *c) {
  const idx width = whole_tiles(m);
  for (idx k = 0; k < instants; k += TILE) {
    vec states[TILE][length];
    for (idx I = 0; I < n; I += TILE) {
      vec s[TILE][TILE];
      tile_product(m, (Rows){y + k * width, width, 1}, (Rows){q + I, 1, length}, s);
      EACH(t, TILE) EACH(i, TILE) states[t][I + i] = s[t][i];
    }
    for (idx l = 0; l < used; l++)
      for (idx t = 0; t < TILE && k + t < instants; t++)
        for (idx i = 0; i < n; i++)
          c[(l * instants + k + t) * n + i] = ((double *)states[t])[i * LANES + l];
  }
}

/* The workspace is cut from one allocation. Without one, this only counts. */
INLINE vec *take(vec *memory, idx *taken, idx count) {
  *taken += count;
  return memory ? memory + *taken - count : NULL;
}

typedef struct {
  Space space;
  vec *theta, *mass_theta, *phi, *y, *images, *of_residuals, *of_vectors, *residual_norms, *scratch;
} Work;

static idx lay_out(const Trajectories *t, vec *memory, Work *w) {
  const idx length = (t->n / TILE + 1) * TILE, room = (t->most + t->loads + TILE) | 1;
  const idx factor = length * (length + TILE) / 2, height = whole_tiles(t->rank);
  idx taken = 0;
  Space *s = &w->space;
  *s = (Space){t->n, length, t->loads, t->symmetric ? 2 * t->loads : room, room};
  s->diagonal_mass = t->rotation != NULL;
#define TAKE(count) take(memory, &taken, count)
  s->factors.left = TAKE(factor), s->factors.inverse = TAKE(length);
  s->factors.right = t->symmetric ? s->factors.left : TAKE(factor);
  s->mass = TAKE(s->diagonal_mass ? length : length * length);
  s->w = TAKE(room * length), s->q = TAKE(room * length), s->mass_q = TAKE(room * length);
  s->C = TAKE(room * room), s->norms = TAKE(room), s->dropped = TAKE(room), s->parts = TAKE(room);
  w->theta = TAKE(t->terms), w->mass_theta = TAKE(t->masses), w->phi = TAKE(t->steps * t->loads);
  w->y = TAKE((t->steps + 1 + TILE) * room), w->images = TAKE(room * (height + length));
  w->of_residuals = TAKE(room * room), w->of_vectors = TAKE(room * room);
  w->residual_norms = TAKE(room), w->scratch = TAKE(room * (room + 5 * TILE) + TILE * length);
#undef TAKE
  return taken;
}

/* Solve the points from `first` on, one in each lane. */
static void solve_lanes(const Trajectories *t, const Work *w, idx first) {
  const Space *s = &w->space;
  const idx used = smaller(LANES, t->points - first), p = t->loads, K = t->steps;
  const idx length = s->length, height = whole_tiles(t->rank);
  const Steps steps = {K, t->sigma, t->new, t->old, w->phi};
  to_lanes(w->theta, t->theta + first * t->terms, used, t->terms);
  to_lanes(w->mass_theta, t->mass_theta + first * t->masses, used, t->masses);
  to_lanes(w->phi, t->phi + first * K * p, used, K * p);
  to_lanes(s->w, t->inner_loads + first * p * length, used, p * length);

  clear(w->scratch, length);
  factorise_sum(t->n, (Sum){t->terms, t->pencil, w->theta}, s->factors, w->scratch);
  const vec factor_size = size_of_factors(t->n, s->factors);
  if (s->diagonal_mass)
    for (idx k = 0; k < length; k++) s->mass[k] = w->mass_theta[0] * t->mass[k];
  else
    sum_tiles((Sum){t->masses, t->mass, w->mass_theta}, 0, length * length / TILE / TILE, s->mass);
  mask done;
  vec tolerated;
  to_lanes(&tolerated, t->tolerated + first, used, 1);
  const idx m = converge(t, s, steps, tolerated, w->y, w->scratch, &done);
  const idx width = whole_tiles(m), solves = whole_tiles(p + m);
  for (idx l = 0; l < used; l++) t->factor_sizes[first + l] = done[l] ? factor_size[l] : NAN;

  /* The residual b_j - S w_j of each solve, off the basis. The terms of S come negated. */
  clear(s->w + (p + m) * length, TILE * length), clear(s->q + m * length, TILE * length);
  clear(w->images, (p + m + TILE) * height);
  to_lanes(w->images, t->outer_loads + first * p * height, used, p * height);
  const Sum pencil = {t->outer_terms, t->outer_pencil, w->theta};
  const Sum mass = {t->outer_masses, t->outer_mass, w->mass_theta};
  add_images(pencil, height, length, solves, s->w, w->images, w->scratch);
  add_images(mass, height, length, width, s->q, w->images + p * height, w->scratch);
  gram_matrix(solves, height, w->images, w->of_residuals);
  gram_matrix(width, length, s->q, w->of_vectors);
  for (idx j = 0; j < solves; j++) w->residual_norms[j] = root_of(w->of_residuals[j * solves + j]);
  for (idx k = 0; k < K; k += TILE) {
    vec found[MEASURES][TILE];
    measure(s, m, steps, t->pole, k, w->y, w->of_residuals, w->residual_norms, w->of_vectors,
            w->scratch, found);
    for (idx kind = 0; kind < MEASURES; kind++)
      for (idx l = 0; l < used; l++)
        for (idx i = 0; i < TILE && k + i < K; i++)
          t->measures[(kind * t->points + first + l) * K + k + i] = found[kind][i][l];
  }

  if (!t->coefficients) return;
  const vec one = ZERO + 1, *q = s->q;
  if (t->rotation) {
    clear(w->images, width * length), q = w->images;
    add_images((Sum){1, t->rotation, &one}, length, length, width, s->q, w->images, w->scratch);
  }
  clear(w->y + (K + 1) * width, TILE * width);
  write_states(t->n, length, m, K + 1, w->y, q, used, t->coefficients + first * (K + 1) * t->n);
}

idx krylov_workspace_bytes(const Trajectories *t) {
  Work w;
  return (lay_out(t, NULL, &w) + 1) * sizeof(vec);
}

/* A point whose space did not converge gets NaN as the size of its factors. The caller keeps the
   workspace, since fresh pages would cost a single query more than its arithmetic. */
idx krylov_trajectories(const Trajectories *t, char *workspace) {
  Work w;
  lay_out(t, (vec *)(workspace + -(uintptr_t)workspace % sizeof(vec)), &w);
  for (idx first = 0; first < t->points; first += LANES) solve_lanes(t, &w, first);
  return 0;
}
