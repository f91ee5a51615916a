/* FFTs along the latitudes of one block, one in each lane.
 *
 * Decimation in time, in place. The first pass gathers its inputs from wherever the Legendre sums left them.
 * The way back is the same passes transposed. */
#include "butterflies.h"

INLINE phasor load(const mirrored *point) { return (phasor){point->north, point->south}; }
INLINE void store(mirrored *point, phasor value) { point->north = value.re, point->south = value.im; }

/* On an alias-free grid, wavenumbers from 3/8 to 5/8 of the length are always beyond the truncation. */
INLINE int pruned(int j, int radix) { return 8 * j >= 3 * radix && 8 * j < 5 * radix; }

INLINE void gather(const Sphere *sphere, const Place *places, int64_t index, int mode, mirrored *line, int radix) {
    const int *wavenumbers = sphere->workings->wavenumbers, length = sphere->longitudes;
    for (int start = 0; start < length; start += radix) {
        phasor x[LARGEST_RADIX];
        UNROLL for (int j = 0; j < radix; j++) {
            const phasor *input = places[start + j].start + index * places[start + j].stride;
            x[j] = pruned(j, radix) ? (phasor){{0}, {0}} : (phasor){input->re, input->im};
            if (mode & SPHERE_ZONAL && !pruned(j, radix)) x[j] = scale(times_i(x[j]), wavenumbers[start + j]);
        }
        dft(x, radix);
        UNROLL for (int j = 0; j < radix; j++) store(line + start + j, x[j]);
    }
}

INLINE void scatter(const Sphere *sphere, const Place *places, int64_t index, int mode, const mirrored *line,
                    int radix) {
    const int *wavenumbers = sphere->workings->wavenumbers, length = sphere->longitudes;
    for (int start = 0; start < length; start += radix) {
        phasor x[LARGEST_RADIX];
        UNROLL for (int j = 0; j < radix; j++) x[j] = load(line + start + j);
        dft_transpose(x, radix);
        UNROLL for (int j = 0; j < radix; j++) {
            if (pruned(j, radix)) continue;
            phasor *output = places[start + j].start + index * places[start + j].stride;
            if (mode & SPHERE_ZONAL) x[j] = scale(times_i(x[j]), -wavenumbers[start + j]);
            if (mode & SPHERE_ADD) x[j] = add(x[j], *output);
            output->re = x[j].re, output->im = x[j].im;
        }
    }
}

/* Joins `radix` transforms of length `span`, or does the transpose of that. */
INLINE void join(mirrored *line, int length, int span, const double *twiddles, int transposed, int radix) {
    for (mirrored *group = line; group < line + length; group += span * radix)
        for (int k = 0; k < span; k++) {
            const double *turn = twiddles + 2 * k * (radix - 1);
            phasor x[LARGEST_RADIX];
            UNROLL for (int j = 0; j < radix; j++) x[j] = load(group + k + j * span);
            if (transposed) dft_transpose(x, radix);
            UNROLL for (int j = 1; j < radix; j++)
                x[j] = rotate(x[j], turn[2 * j - 2], transposed ? -turn[2 * j - 1] : turn[2 * j - 1]);
            if (!transposed) dft(x, radix);
            UNROLL for (int j = 0; j < radix; j++) store(group + k + j * span, x[j]);
        }
}

#define JOIN(n) \
    case n: join(line, length, span, twiddles, transposed, n); break

INLINE void later_pass(mirrored *line, int length, int span, const double *twiddles, int transposed, int radix) {
    switch (radix) {
        JOIN(2); JOIN(3); JOIN(4); JOIN(5); JOIN(6); JOIN(8); JOIN(10); JOIN(12); JOIN(16); JOIN(20);
    }
}

void sphere_to_grid(Sphere *sphere, int block, int field, int mode, mirrored *line) {
    const Workings *w = sphere->workings;
    const int turn = w->turn ^ 1, length = sphere->longitudes;
    const Place *places = w->places + turn * length;
    const int64_t index = (int64_t)block * w->placed[turn] + field;
    sphere_phase(sphere, PHASE_TRANSFORM);
    w->spare->re = w->spare->im = (vec){0};
    if (w->radices[0] == 16)
        mode ? gather(sphere, places, index, SPHERE_ZONAL, line, 16) : gather(sphere, places, index, 0, line, 16);
    else
        mode ? gather(sphere, places, index, SPHERE_ZONAL, line, 8) : gather(sphere, places, index, 0, line, 8);
    for (int pass = 1, span = w->radices[0]; pass < w->passes; span *= w->radices[pass++])
        later_pass(line, length, span, w->twiddles + 2 * (span - w->radices[0]), 0, w->radices[pass]);
}

void sphere_from_grid(Sphere *sphere, int block, int field, int fields, int mode, mirrored *line) {
    const Workings *w = sphere->workings;
    const int length = sphere->longitudes;
    const Place *places = places_of(sphere, w->turn, fields);
    const int64_t index = (int64_t)block * fields + field;
    sphere_phase(sphere, PHASE_TRANSFORM);
    for (int pass = w->passes - 1, span = length; pass > 0; pass--) {
        span /= w->radices[pass];
        later_pass(line, length, span, w->twiddles + 2 * (span - w->radices[0]), 1, w->radices[pass]);
    }
    if (w->radices[0] == 16)
        mode ? scatter(sphere, places, index, mode, line, 16) : scatter(sphere, places, index, 0, line, 16);
    else
        mode ? scatter(sphere, places, index, mode, line, 8) : scatter(sphere, places, index, 0, line, 8);
}
