/* Products of matrices that differ from one SIMD lane to the next.

   Sets of vectors are stored row by row. A panel is TILE rows of a matrix, with entry (i, k) at
   [k * TILE + i]. All lengths and counts are padded with zeros to multiples of TILE. */

/* Rows of some matrix: entry (i, k) is at [i * row + k * column]. */
typedef struct {
  const vec *entries;
  idx row, column;
} Rows;

/* Terms as (panels, length / TILE, count, TILE, TILE) numbers, and their weights. */
typedef struct {
  idx count;
  const double *tiles;
  const vec *theta;
} Sum;

INLINE idx whole_tiles(idx count) { return (count + TILE - 1) / TILE * TILE; }

INLINE void clear(vec *x, idx count) { memset(x, 0, count * sizeof(vec)); }

INLINE vec root_of(vec x) {
  EACH(l, LANES) x[l] = sqrt(x[l]);
  return x;
}

INLINE vec inner(idx length, const vec *x, const vec *y) {
  vec sums[2][TILE] = {0};
  idx k = 0;
  for (; k + TILE < length; k += 2 * TILE)
    EACH(h, 2) EACH(i, TILE) sums[h][i] += x[k + h * TILE + i] * y[k + h * TILE + i];
  if (k < length) EACH(i, TILE) sums[0][i] += x[k + i] * y[k + i];
  vec sum = ZERO;
  EACH(i, TILE) sum += sums[0][i] + sums[1][i];
  return sum;
}

/* s = a b^T, for TILE rows of each. */
INLINE void tile_product(idx length, Rows a, Rows b, vec s[TILE][TILE]) {
  EACH(i, TILE) EACH(j, TILE) s[i][j] = ZERO;
  for (idx k = 0; k < length; k++) {
    vec right[TILE];
    EACH(j, TILE) right[j] = held(b.entries + j * b.row + k * b.column);
    EACH(i, TILE) {
      const vec left = held(a.entries + i * a.row + k * a.column);
      EACH(j, TILE) s[i][j] += left * right[j];
    }
  }
}

/* Sum the terms in some tiles from `first` on. */
APART void sum_tiles(Sum a, idx first, idx tiles, vec *out) {
  const double *entries = a.tiles + first * a.count * TILE * TILE;
  for (idx t = 0; t < tiles; t++, out += TILE * TILE) {
    vec s[TILE][TILE] = {0};
    for (idx q = 0; q < a.count; q++, entries += TILE * TILE) {
      __builtin_prefetch(entries + 256);
      EACH(k, TILE) EACH(i, TILE) s[k][i] += a.theta[q] * entries[k * TILE + i];
    }
    EACH(k, TILE) EACH(i, TILE) out[k * TILE + i] = s[k][i];
  }
}

/* Return in y the product of a panel with one vector. */
INLINE void panel_times(idx length, const vec *panel, const vec *x, vec y[TILE]) {
  vec s[TILE][TILE] = {0};
  for (idx k = 0; k < length; k += TILE) EACH(c, TILE) {
      const vec right = held(x + k + c);
      EACH(i, TILE) s[c][i] += panel[(k + c) * TILE + i] * right;
    }
  EACH(i, TILE) y[i] = ZERO;
  EACH(c, TILE) EACH(i, TILE) y[i] += s[c][i];
}

/* y_j += A x_j for some vectors, where A is height x length. One panel of A exists at a time. */
APART void add_images(Sum a, idx height, idx length, idx count, const vec *x, vec *y, vec *panel) {
  for (idx I = 0; I < height && a.count; I += TILE) {
    sum_tiles(a, I / TILE * (length / TILE), length / TILE, panel);
    for (idx J = 0; J < count; J += TILE) {
      vec s[TILE][TILE];
      tile_product(length, (Rows){x + J * length, length, 1}, (Rows){panel, 1, TILE}, s);
      EACH(j, TILE) EACH(i, TILE) y[(J + j) * height + I + i] += s[j][i];
    }
  }
}

/* The lower tiles of the Gram matrix of some vectors. Those off the diagonal are doubled. */
APART void gram_matrix(idx count, idx length, const vec *x, vec *gram) {
  for (idx I = 0; I < count; I += TILE)
    for (idx J = 0; J <= I; J += TILE) {
      vec s[TILE][TILE];
      tile_product(length, (Rows){x + I * length, length, 1}, (Rows){x + J * length, length, 1}, s);
      EACH(i, TILE) EACH(j, TILE) gram[(I + i) * count + J + j] = s[i][j] * (J < I ? 2.0 : 1.0);
    }
}

/* The squared norms of TILE combinations of those vectors, given the rows of their weights. */
APART void squares_of(idx count, const vec *gram, const vec *weights, vec squares[TILE]) {
  EACH(t, TILE) squares[t] = ZERO;
  for (idx I = 0; I < count; I += TILE) {
    vec s[TILE][TILE];
    tile_product(I + TILE, (Rows){weights, count, 1}, (Rows){gram + I * count, count, 1}, s);
    EACH(t, TILE) EACH(i, TILE) squares[t] += s[t][i] * weights[t * count + I + i];
  }
}
