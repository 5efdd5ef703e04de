/* Products of a few long rows with a basis of many. BLAS would first copy the basis into blocks,
   which takes longer than the product. These read it once, where it lies. */
#include <stdint.h>
#include <string.h>

#if defined(__AVX512F__)
enum { LANES = 8, FEW = 5, MANY = 4 };
#elif defined(__AVX__)
enum { LANES = 4, FEW = 3, MANY = 3 };
#else
enum { LANES = 2, FEW = 3, MANY = 3 };
#endif
/* A strip of all the rows stays in the cache. MOST_ROWS stands in long_rows.py too. */
enum { STRIP = 1024, PITCH = STRIP + 8, TERMS = 2 * MANY, MOST_ROWS = 32 };

typedef int64_t idx;
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)
#define AT(address) (*(vec *)(address))

INLINE idx least(idx a, idx b) { return a < b ? a : b; }

/* For `few` rows of a strip and up to MANY vectors, add the products to those rows' results. */
INLINE void dot_tile(const int few, idx many, idx width, idx length, const double *strip,
                     const double *basis, double *const *results, idx first) {
  const double *vectors[MANY];
  vec sums[FEW][MANY] = {0};
  EACH(j, MANY) vectors[j] = basis + least(j, many - 1) * length;
  idx k = 0;
  for (; k + LANES <= width; k += LANES) {
    vec entries[MANY];
    EACH(j, MANY) entries[j] = AT(vectors[j] + k);
    EACH(j, MANY) __builtin_prefetch(vectors[j] + k + MANY * length, 0, 2);
    EACH(i, few) {
      const vec row = AT(strip + i * PITCH + k);
      EACH(j, MANY) sums[i][j] += row * entries[j];
    }
  }
  EACH(i, few) EACH(j, MANY) if (j < many) {
    double sum = 0;
    EACH(l, LANES) sum += sums[i][j][l];
    for (idx rest = k; rest < width; rest++) sum += strip[i * PITCH + rest] * vectors[j][rest];
    results[i][first + j] += sum;
  }
}

INLINE int is_zero(const double *row, idx width) {
  for (idx k = 0; k < width; k++)
    if (row[k] != 0) return 0;
  return 1;
}

/* products += rows @ basis.T, for at most MOST_ROWS rows and `size` vectors of one length. A row
   that lives on one subdomain costs nothing on the strips outside it. */
void add_products(idx count, idx size, idx length, const double *rows, const double *basis,
                  double *products) {
  _Alignas(64) double strip[MOST_ROWS * PITCH];
  double *results[MOST_ROWS];
  for (idx k = 0; k < length; k += STRIP) {
    const idx width = least(length - k, STRIP);
    idx used = 0;
    for (idx i = 0; i < count; i++) {
      if (is_zero(rows + i * length + k, width)) continue;
      memcpy(strip + used * PITCH, rows + i * length + k, width * sizeof(double));
      results[used++] = products + i * size;
    }
    for (idx j = 0; j < size; j += MANY)
      for (idx i = 0; i < used; i += FEW)
        EACH(few, FEW) if (few + 1 == least(used - i, FEW))
          dot_tile(few + 1, least(size - j, MANY), width, length, strip + i * PITCH,
                   basis + j * length + k, results + i, j);
  }
}

/* rows -= weights @ basis over one strip, for `terms` vectors. */
INLINE void subtract_tile(const int terms, idx count, idx width, idx length, idx size,
                          double *restrict rows, const double *restrict basis,
                          const double *restrict weights) {
  idx k = 0;
  for (; k + 2 * LANES <= width; k += 2 * LANES) {
    vec entries[TERMS][2];
    EACH(j, terms) EACH(h, 2) {
      entries[j][h] = AT(basis + j * length + k + h * LANES);
      __builtin_prefetch(basis + (j + TERMS) * length + k + h * LANES, 0, 2);
    }
    for (idx i = 0; i < count; i++) {
      vec sums[2] = {0};
      EACH(j, terms) EACH(h, 2) sums[h] += weights[i * size + j] * entries[j][h];
      EACH(h, 2) AT(rows + i * length + k + h * LANES) -= sums[h];
    }
  }
  for (; k < width; k++)
    for (idx i = 0; i < count; i++)
      EACH(j, terms) rows[i * length + k] -= weights[i * size + j] * basis[j * length + k];
}

/* rows -= weights @ basis. */
void subtract_combinations(idx count, idx size, idx length, double *rows, const double *basis,
                           const double *weights) {
  for (idx k = 0; k < length; k += STRIP) {
    const idx width = least(length - k, STRIP);
    idx j = 0;
    for (; j + TERMS <= size; j += TERMS)
      subtract_tile(TERMS, count, width, length, size, rows + k, basis + j * length + k,
                    weights + j);
    for (; j < size; j++)
      subtract_tile(1, count, width, length, size, rows + k, basis + j * length + k, weights + j);
  }
}
