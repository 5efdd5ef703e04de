/* Forward substitution with many right-hand sides. SuperLU takes them one at a time; here each
   entry of the factor is read once, and applied to a whole row of them. */
#include <stdint.h>

/* Overwrite the rows of B with those of L^-1 B. L has a unit diagonal, and is given by rows. */
void forward(int64_t size, int64_t width, const int32_t *starts, const int32_t *columns,
             const double *entries, double *B) {
  for (int64_t i = 0; i < size; i++) {
    double *restrict row = B + i * width;
    for (int32_t k = starts[i]; k < starts[i + 1]; k++) {
      if (columns[k] == i) continue;
      const double *restrict earlier = B + columns[k] * width, factor = entries[k];
      for (int64_t j = 0; j < width; j++) row[j] -= factor * earlier[j];
    }
  }
}
