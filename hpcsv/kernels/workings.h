/* What the parts of the transform share, and models do not see. */
#ifndef HPCSV_WORKINGS_H
#define HPCSV_WORKINGS_H

#include "sphere.h"

/* One complex FFT serves both hemispheres: north is its real part and south its imaginary part. */
typedef struct {
    vec re, im;
} phasor;

/* The Fourier coefficients of wavenumbers +m and -m on one block. */
typedef struct {
    phasor plus, minus;
} Cell;

/* Where one input of the FFT lies: at start + (block * fields + field) * stride. */
typedef struct {
    phasor *start;
    int64_t stride;
} Place;

/* Mirrored in hpcsv/kernels/structures.py.
 *
 * A rank's spectral buffer is Cell[all blocks][fields][its wavenumbers]. Ranks on its node read and write
 * their blocks there directly; for the others the blocks travel to and from a grid buffer. Exchanges use two
 * sets of buffers in turn, so that none is refilled while a neighbour still reads it. */
typedef struct Workings {
    int rank, ranks, all_blocks, pairs, passes, handle_bytes, turn;
    int placed[2];           /* the number of fields for which `places` holds, by turn */
    const int *wave_counts;  /* [ranks] */
    const int *block_starts; /* [ranks + 1] */
    const int *owner, *slot; /* [T + 1] the rank of a wavenumber, and its position there */

    const int *first_block; /* [local wavenumbers] poleward of it the functions vanish */
    const vec *table;       /* for each local wavenumber, [block - first_block][n - m] */
    vec *folded;            /* [2][all_blocks][4] */

    const int *radices;     /* [passes] */
    const int *wavenumbers; /* [longitudes] signed, in the order in which the first pass takes them */
    const double *twiddles; /* for each later pass, [span][radix - 1][2] */
    Place *places;          /* [2][longitudes] */
    phasor *spare;          /* stands in for the wavenumbers beyond T */

    double *const *spectral_buffers; /* [ranks][2], NULL for a rank that is out of reach */
    double *grid_buffers[2];
    int *counts; /* [4][ranks] */
    void (*alltoallv)(void);
    intptr_t comm, datatype;
} Workings;

/* Each buffer starts with one word for each rank, for messages that only say "ready". */
INLINE size_t buffer_header(const Workings *w) { return (size_t)(w->ranks + 7) / 8 * 8; }

INLINE Cell *own_cells(const Workings *w) {
    return (Cell *)(w->spectral_buffers[2 * w->rank + w->turn] + buffer_header(w));
}

enum { TO_LATITUDES, TO_WAVENUMBERS };

/* Collective. Moves the buffers of this turn, then ends the turn. */
void exchange(Sphere *sphere, int fields, int direction);

const Place *places_of(Sphere *sphere, int turn, int fields);

#endif
