/* Winds from potentials, by the recurrence of the Legendre functions. */
#include "sphere.h"

/* A row that does not count is never read, so that it may hold anything. */
INLINE wave entry(const wave *array, int wanted, ptrdiff_t row, int stride, int field) {
    if (!array || !wanted) return (wave){0, 0};
    return array[row * stride + field];
}

void sphere_winds(const Sphere *sphere, int count, const wave *stream, const wave *potential, int potential_stride,
                  wave *east, wave *north, int wind_stride) {
    const int top = sphere->truncation, stride = potential_stride;
    for (ptrdiff_t r = 0; r < sphere->rows; r++) {
        const double n = sphere->degree[r], m = sphere->order[r], lower = sphere->lower[r], upper = sphere->upper[r];
        const int below = n > m && n <= top + 1, here = n <= top, above = n < top;
        for (int f = 0; f < count; f++) {
            wave u = zonal_derivative(entry(potential, here, r, stride, f), m) -
                     lower * entry(stream, below, r - 1, stride, f) - upper * entry(stream, above, r + 1, stride, f);
            wave v = zonal_derivative(entry(stream, here, r, stride, f), m) +
                     lower * entry(potential, below, r - 1, stride, f) +
                     upper * entry(potential, above, r + 1, stride, f);
            east[r * wind_stride + f] = u, north[r * wind_stride + f] = v;
        }
    }
}

void sphere_winds_transpose(const Sphere *sphere, int count, wave *stream, wave *potential, int potential_stride,
                            const wave *east, const wave *north, int wind_stride) {
    const int stride = wind_stride;
    for (ptrdiff_t r = 0; r < sphere->rows; r++) {
        const double m = sphere->order[r];
        const int here = sphere->degree[r] <= sphere->truncation, below = here && sphere->degree[r] > m;
        const double down = below ? sphere->upper[r - 1] : 0, up = here ? sphere->lower[r + 1] : 0;
        for (int f = 0; stream && f < count; f++)
            stream[r * potential_stride + f] = zonal_derivative(entry(north, here, r, stride, f), -m) -
                                               down * entry(east, below, r - 1, stride, f) -
                                               up * entry(east, here, r + 1, stride, f);
        for (int f = 0; potential && f < count; f++)
            potential[r * potential_stride + f] = zonal_derivative(entry(east, here, r, stride, f), -m) +
                                                  down * entry(north, below, r - 1, stride, f) +
                                                  up * entry(north, here, r + 1, stride, f);
    }
}

enum { VALUE, EASTWARD, NORTHWARD };

/* For each field, itself or one component of its wind as a streamfunction; or the transpose of that. */
EXPORT void sphere_parts(const Sphere *sphere, int fields, const int *parts, int transposed, const wave *in, wave *out) {
    for (ptrdiff_t r = 0; r < sphere->rows; r++) {
        const int inside = r + 1 < sphere->rows;
        const double m = transposed ? -sphere->order[r] : sphere->order[r];
        const double down = !r ? 0 : transposed ? sphere->upper[r - 1] : sphere->lower[r];
        const double up = !inside ? 0 : transposed ? sphere->lower[r + 1] : sphere->upper[r];
        for (int f = 0; f < fields; f++) {
            wave value = in[r * fields + f];
            if (parts[f] == NORTHWARD) value = zonal_derivative(value, m);
            if (parts[f] == EASTWARD)
                value = -down * entry(in, r > 0, r - 1, fields, f) - up * entry(in, inside, r + 1, fields, f);
            out[r * fields + f] = value;
        }
    }
}
