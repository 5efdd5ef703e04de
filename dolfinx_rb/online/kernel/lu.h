/* Blocked LU factorisation of one matrix. Define `real` and NAME before each inclusion.

   Matrices are column-major with zero-padded columns, and an imaginary part `im` entries after
   the real one. `cx` is a compile-time flag for complex numbers. U overwrites the matrix and L has
   columns of its own, both with zeros on the diagonal and beyond, so that every loop runs over
   whole aligned vectors. */
typedef real NAME(pack) __attribute__((vector_size(sizeof(vec)), may_alias));
#define pack NAME(pack)
#define Work NAME(Work)
#define WIDTH ((idx)(sizeof(vec) / sizeof(real)))
#define PANEL (WIDTH > 8 ? WIDTH : 8)
#define AT(address) (*(pack *)(address))

typedef struct {
  idx n, ld, im, bytes, *pivots;
  real *upper, *lower, *inverse, *rhs; /* `inverse` holds the reciprocals of the pivots. */
} Work;

INLINE Work NAME(reserve)(const int cx, idx n) {
  const idx ld = ((n + 2 * WIDTH + PANEL - 1) / PANEL | 1) * PANEL, im = (2 * n + COLUMNS + 2) * ld;
  const idx bytes = (1 + cx) * im * sizeof(real);
  real *a = allocate(bytes + n * sizeof(idx));
  if (!a) return (Work){0};
  memset(a, 0, bytes);
  real *lower = a + (n + COLUMNS) * ld, *inverse = lower + n * ld;
  return (Work){n, ld, im, bytes, (idx *)((char *)a + bytes), a, lower, inverse, inverse + ld};
}

/* y -= (r + i s) x on the vectors that cover rows [first, end). */
INLINE void NAME(subtract)(const int cx, idx im, real r, real s, const real *x, real *y, idx first,
                           idx end) {
  for (idx i = first; i < end; i += WIDTH) {
    const pack re = AT(x + i), imag = cx ? AT(x + im + i) : re;
    if (cx) AT(y + i) = AT(y + i) - re * r + imag * s;
    if (cx) AT(y + im + i) = AT(y + im + i) - re * s - imag * r;
    if (!cx) AT(y + i) -= re * r;
  }
}

INLINE void NAME(swap)(const int cx, idx im, real *a, idx ld, idx columns, idx k, idx pivot) {
  for (idx j = 0; j < columns; j++, a += ld) EACH(part, 1 + cx) {
      const real kept = a[part * im + k];
      a[part * im + k] = a[part * im + pivot], a[part * im + pivot] = kept;
    }
}

/* Move the entries under row k to `below`, and return the row of the pivot. The diagonal is kept
   while it is at least half the largest entry. */
INLINE idx NAME(split)(const int cx, idx im, real *column, real *below, idx k, idx first, idx n) {
  pack rows, sizes = {0};
  typedef __typeof__(rows > sizes) bits;
  for (idx l = 0; l < WIDTH; l++) rows[l] = first + l;
  for (idx i = first; i < n; i += WIDTH, rows += (real)WIDTH) {
    pack size = {0};
    EACH(part, 1 + cx) {
      const bits lower = rows > (real)k, entries = (bits)AT(column + part * im + i);
      AT(below + part * im + i) = (pack)(entries & lower);
      AT(column + part * im + i) = (pack)(entries & ~lower);
      size += (pack)(entries & lower & ~(bits)(-(pack){0})); /* Clears the sign. */
    }
    const bits more = size > sizes;
    sizes = (pack)((more & (bits)size) | (~more & (bits)sizes));
  }
  real best = 0;
  for (idx l = 0; l < WIDTH; l++) best = sizes[l] > best ? sizes[l] : best;
  if (2 * (fabs(column[k]) + (cx ? fabs(column[im + k]) : 0)) < best)
    for (idx i = k + 1; i < n; i++)
      if (fabs(below[i]) + (cx ? fabs(below[im + i]) : 0) >= 0.99 * best) return i;
  return k;
}

INLINE void NAME(factorise_panel)(const int cx, const Work *w, idx first, idx end) {
  const idx n = w->n, ld = w->ld, im = w->im;
  for (idx k = first; k < end; k++) {
    real *column = w->upper + k * ld, *below = w->lower + k * ld;
    const idx pivot = w->pivots[k] = NAME(split)(cx, im, column, below, k, first, n);
    real re = column[k], imag = cx ? column[im + k] : 0;
    EACH(part, 1 + cx) column[part * im + k] = 0;
    if (pivot != k) {
      NAME(swap)(cx, im, column + ld, ld, n - k - 1, k, pivot);
      NAME(swap)(cx, im, w->lower + first * ld, ld, k - first, k, pivot);
      const real old_re = re, old_imag = imag;
      re = below[pivot], below[pivot] = old_re;
      if (cx) imag = below[im + pivot], below[im + pivot] = old_imag;
    }
    real r = 1 / (cx ? fabs(re) + fabs(imag) : re), s = 0;
    if (cx) {
      re *= r, imag *= r, r /= re * re + imag * imag;
      s = -imag * r, r *= re;
    }
    w->inverse[k] = r;
    if (cx) w->inverse[im + k] = s;
    for (idx i = first; i < n; i += WIDTH) {
      const pack x = AT(below + i), y = cx ? AT(below + im + i) : x;
      if (cx) AT(below + i) = x * r - y * s, AT(below + im + i) = x * s + y * r;
      if (!cx) AT(below + i) = x * r;
    }
    for (real *y = column + ld; y < w->upper + end * ld; y += ld)
      NAME(subtract)(cx, im, y[k], cx ? y[im + k] : 0, below, y, first, n);
  }
}

/* Apply a full panel to the columns on its right. */
INLINE void NAME(update)(const int cx, const Work *w, idx first) {
  const idx n = w->n, ld = w->ld, im = w->im;
  const idx second = cx ? im : WIDTH; /* Imaginary parts, or the next rows. */
  const real *panel = w->lower + first * ld;
  for (real *a = w->upper + (first + PANEL) * ld; a < w->upper + n * ld; a += COLUMNS * ld) {
    EACH(k, PANEL - 1) EACH(c, COLUMNS) {
      real *y = a + c * ld + first;
      NAME(subtract)(cx, im, y[k], cx ? y[im + k] : 0, panel + k * ld + first, y,
                     (k + 1) / WIDTH * WIDTH, PANEL);
    }
    for (idx i = first + PANEL; i < n; i += cx ? WIDTH : 2 * WIDTH) {
      pack s[COLUMNS], t[COLUMNS];
      EACH(c, COLUMNS) s[c] = AT(a + i + c * ld), t[c] = AT(a + i + c * ld + second);
      const real *left = panel + i, *top = a + first;
#pragma GCC unroll 2
      for (int k = 0; k < PANEL; k++, left += ld, top++) {
        const pack x = (pack)held(left), y = (pack)held(left + second);
        EACH(c, COLUMNS) {
          s[c] -= x * top[c * ld], t[c] -= y * top[c * ld];
          if (cx) s[c] += y * top[im + c * ld], t[c] -= x * top[im + c * ld];
        }
      }
      EACH(c, COLUMNS) AT(a + i + c * ld) = s[c], AT(a + i + c * ld + second) = t[c];
    }
  }
}

/* Factorise `scale` times a matrix, given as for lu_solve. */
INLINE void NAME(factorise)(const int cx, const Work *w, const double *restrict h,
                            const double *restrict s, double scale) {
  const idx n = w->n, ld = w->ld;
  real *restrict re = w->upper, *restrict imag = w->upper + w->im;
  for (idx j = 0; j < n; j++)
    for (idx i = 0; i < n; i++) {
      re[j * ld + i] = cx ? scale / 2 * (s[j * n + i] + h[j * n + i]) : scale * h[j * n + i];
      if (cx) imag[j * ld + i] = scale / 2 * (s[j * n + i] - h[j * n + i]);
    }
  /* The matrix is what was just stored, plus i times its transpose. */
  for (idx top = 0; cx && top < n; top += 16)
    for (idx j = top; j < n; j++)
      for (idx i = top; i < top + 16 && i <= j; i++) {
        const real a = re[j * ld + i], b = imag[j * ld + i];
        const real c = re[i * ld + j], d = imag[i * ld + j];
        re[j * ld + i] = a - d, imag[j * ld + i] = b + c;
        re[i * ld + j] = c - b, imag[i * ld + j] = d + a;
      }
  for (idx first = 0; first < n; first += PANEL) {
    const idx end = first + PANEL < n ? first + PANEL : n;
    NAME(factorise_panel)(cx, w, first, end);
    if (end < n) NAME(update)(cx, w, first);
  }
}

/* Overwrite x with the solution for `scale` times x. Complex entries are interleaved. */
INLINE void NAME(substitute)(const int cx, const Work *w, double *x, double scale) {
  const idx n = w->n, ld = w->ld, im = w->im;
  real *y = w->rhs;
  for (idx k = 0; k < n; k++) EACH(part, 1 + cx) y[part * im + k] = scale * x[(1 + cx) * k + part];
  for (idx first = 0; first < n; first += PANEL) {
    const idx end = first + PANEL < n ? first + PANEL : n;
    for (idx k = first; k < end; k++) NAME(swap)(cx, im, y, ld, 1, k, w->pivots[k]);
    for (idx k = first; k < end; k++)
      NAME(subtract)(cx, im, y[k], cx ? y[im + k] : 0, w->lower + k * ld, y, first, n);
  }
  for (idx k = n - 1; k >= 0; k--) {
    const real r = y[k] * w->inverse[k] - (cx ? y[im + k] * w->inverse[im + k] : 0);
    const real s = cx ? y[k] * w->inverse[im + k] + y[im + k] * w->inverse[k] : 0;
    x[(1 + cx) * k] = r;
    if (cx) x[2 * k + 1] = s;
    NAME(subtract)(cx, im, r, s, w->upper + k * ld, y, 0, k);
  }
}

#undef real
#undef NAME
#undef pack
#undef Work
#undef WIDTH
#undef PANEL
#undef AT
