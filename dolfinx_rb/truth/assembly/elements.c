/* Run an FFCx kernel over chosen entities, for a batch of parameter points. */
#include <stdint.h>

typedef int64_t idx;
typedef void kernel(double *tensor, const double *coefficients, const double *constants,
                    const double *coordinates, const int *entities, const uint8_t *permutations,
                    void *data);

/* `strides` counts doubles: per tensor, per entity's coefficients, per point's constants, per
   entity's coordinates, and per point's coordinates (0 if the geometry is fixed). */
void tabulate(kernel *run, idx points, idx entities, idx sides, const idx *strides,
              double *tensors, const double *coefficients, const double *constants,
              const double *coordinates, const int *local, const uint8_t *permutations) {
  for (idx p = 0; p < points; p++)
    for (idx e = 0; e < entities; e++, tensors += strides[0])
      run(tensors, coefficients + e * strides[1], constants + p * strides[2],
          coordinates + e * strides[3] + p * strides[4], local + e * sides,
          permutations + e * sides, 0);
}
