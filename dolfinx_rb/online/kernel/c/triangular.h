/* S = L R^T without pivoting, one system for each lane, to be solved many times. The symmetric part
   of S is positive definite. Both factors are stored as in cholesky.h, and share their diagonal. */

/* For a symmetric S, `left` and `right` are one factor. `inverse` is 1 over the diagonal. */
typedef struct {
  vec *left, *right, *inverse;
} Factors;

/* The tiles are those of `factorise`: for S, and then for its transpose. */
APART void factorise_unsymmetric(idx n, Sum S, Factors f) {
  const idx blocks = n / TILE + 1, tiles = blocks * (blocks + 1) / 2;
  vec *const sides[2] = {f.left, f.right};
  for (idx J = 0, first = 0; J < blocks; first += blocks - J, J++) {
    for (int side = 0; side < 2; side++)
      for (idx I = J; I < blocks; I++) {
        vec *row = block_row(sides[side], I), entries[TILE * TILE], s[TILE][TILE];
        const Rows top = {block_row(sides[!side], J), 1, TILE};
        sum_tiles(S, side * tiles + first + I - J, 1, entries);
        tile_product(J * TILE, (Rows){row, 1, TILE}, top, s);
        EACH(i, TILE)
          EACH(j, TILE) row[(J * TILE + j) * TILE + i] = entries[i * TILE + j] - s[i][j];
      }
    for (idx j = 0, column = J * TILE; j < TILE; j++, column++)
      for (int side = 0; side < 2; side++)
        for (idx I = J; I < blocks; I++) {
          const vec *diagonal = block_row(sides[!side], J) + J * TILE * TILE;
          vec *out = block_row(sides[side], I) + J * TILE * TILE;
          for (idx k = 0; k < j; k++)
            EACH(i, TILE) out[j * TILE + i] -= out[k * TILE + i] * diagonal[k * TILE + j];
          if (!side && I == J) f.inverse[column] = 1 / root_of(out[j * TILE + j]);
          if (column >= n) f.inverse[column] = ZERO;
          EACH(i, TILE) out[j * TILE + i] *= f.inverse[column];
        }
  }
}

/* `zeros` is a vector of the padded length. */
APART void factorise_sum(idx n, Sum S, Factors f, const vec *zeros) {
  if (f.left == f.right) factorise(n, S.count, S.tiles, S.theta, zeros, f.left, f.inverse);
  else factorise_unsymmetric(n, S, f);
}

/* Return |L|_F |R|_F, which the backward error of a solve is proportional to. */
APART vec size_of_factors(idx n, Factors f) {
  const idx blocks = n / TILE + 1, entries = TILE * TILE * blocks * (blocks + 1) / 2;
  const vec left = inner(entries, f.left, f.left);
  return f.left == f.right ? left : root_of(left * inner(entries, f.right, f.right));
}

/* Overwrite x with the solution. */
APART void solve_factorised(idx n, Factors f, vec *x) {
  const idx blocks = whole_tiles(n) / TILE;
  for (idx I = 0; I < blocks; I++) {
    const vec *row = block_row(f.left, I), *diagonal = row + I * TILE * TILE;
    vec y[TILE];
    panel_times(I * TILE, row, x, y);
    EACH(i, TILE) {
      y[i] = x[I * TILE + i] - y[i];
      EACH(k, i) y[i] -= diagonal[k * TILE + i] * y[k];
      x[I * TILE + i] = y[i] *= f.inverse[I * TILE + i];
    }
  }
  for (idx I = blocks - 1; I >= 0; I--) {
    const vec *row = block_row(f.right, I), *diagonal = row + I * TILE * TILE;
    vec y[TILE];
    EACH(back, TILE) {
      const int i = TILE - 1 - back;
      y[i] = x[I * TILE + i];
      EACH(k, back) y[i] -= diagonal[i * TILE + TILE - 1 - k] * y[TILE - 1 - k];
      x[I * TILE + i] = y[i] *= f.inverse[I * TILE + i];
    }
    /* Downwards, so that the factor is read in one sweep that ends where the next solve starts. */
    for (idx k = I * TILE - 1; k >= 0; k--) {
      vec sum = x[k];
      EACH(i, TILE) sum -= row[k * TILE + i] * y[i];
      x[k] = sum;
    }
  }
}
