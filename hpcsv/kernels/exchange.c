/* The transpose between wavenumbers and latitudes. */
#include "workings.h"

enum { CELL_WORDS = sizeof(Cell) / sizeof(double) };

static int blocks_of(const Workings *w, int rank) { return w->block_starts[rank + 1] - w->block_starts[rank]; }

static int within_reach(const Workings *w, int rank) { return w->spectral_buffers[2 * rank] != NULL; }

/* Where this rank's blocks of another's wavenumbers lie in the grid buffer, in words. */
static size_t grid_offset(const Workings *w, int rank, int fields) {
    size_t waves = 0;
    for (int other = 0; other < rank; other++)
        if (!within_reach(w, other)) waves += w->wave_counts[other];
    return buffer_header(w) + waves * blocks_of(w, w->rank) * fields * CELL_WORDS;
}

const Place *places_of(Sphere *sphere, int turn, int fields) {
    Workings *w = sphere->workings;
    Place *places = w->places + turn * sphere->longitudes;
    if (w->placed[turn] == fields) return places;
    w->placed[turn] = fields;
    for (int i = 0; i < sphere->longitudes; i++) {
        int m = w->wavenumbers[i] < 0 ? -w->wavenumbers[i] : w->wavenumbers[i];
        if (m > sphere->truncation) {
            places[i] = (Place){w->spare, 0};
            continue;
        }
        int rank = w->owner[m];
        size_t before = (size_t)w->block_starts[w->rank] * fields * w->wave_counts[rank];
        Cell *cells = within_reach(w, rank) ? (Cell *)(w->spectral_buffers[2 * rank + turn] + buffer_header(w)) + before
                                            : (Cell *)(w->grid_buffers[turn] + grid_offset(w, rank, fields));
        Cell *cell = cells + w->slot[m];
        places[i] = (Place){w->wavenumbers[i] < 0 ? &cell->minus : &cell->plus, 2 * w->wave_counts[rank]};
    }
    return places;
}

/* The function comes from the library that mpi4py loaded, whose handles are either integers or pointers. */
#define ALLTOALLV(Handle)                                                                                     \
    ((int (*)(const void *, const int *, const int *, Handle, void *, const int *, const int *, Handle, Handle)) \
         w->alltoallv)(sent, send, send + w->ranks, (Handle)w->datatype, received, receive, receive + w->ranks, \
                       (Handle)w->datatype, (Handle)w->comm)

static int alltoallv(const Workings *w, const double *sent, const int *send, double *received, const int *receive) {
    return w->handle_bytes == sizeof(int) ? ALLTOALLV(int) : ALLTOALLV(void *);
}

void exchange(Sphere *sphere, int fields, int direction) {
    Workings *w = sphere->workings;
    int *spectral = w->counts, *grid = w->counts + 2 * w->ranks; /* counts, then offsets */
    int words = fields * CELL_WORDS, header = (int)buffer_header(w), filled = header;
    sphere_phase(sphere, PHASE_COMMUNICATION);
    for (int rank = 0; rank < w->ranks; rank++) {
        spectral[rank] = blocks_of(w, rank) * w->wave_counts[w->rank] * words;
        grid[rank] = blocks_of(w, w->rank) * w->wave_counts[rank] * words;
        int leaving = rank == w->rank ? 0 : direction == TO_LATITUDES ? spectral[rank] : grid[rank];
        sphere->meter->bytes += leaving * (int64_t)sizeof(double);
        sphere->meter->messages += leaving > 0;
        if (within_reach(w, rank)) {
            spectral[rank] = grid[rank] = rank != w->rank;
            spectral[w->ranks + rank] = grid[w->ranks + rank] = rank;
        } else {
            spectral[w->ranks + rank] = header + w->block_starts[rank] * w->wave_counts[w->rank] * words;
            grid[w->ranks + rank] = filled;
            filled += grid[rank];
        }
    }
    double *spectral_buffer = w->spectral_buffers[2 * w->rank + w->turn], *grid_buffer = w->grid_buffers[w->turn];
    __atomic_thread_fence(__ATOMIC_SEQ_CST);
    sphere->meter->failures += 0 != (direction == TO_LATITUDES
                                         ? alltoallv(w, spectral_buffer, spectral, grid_buffer, grid)
                                         : alltoallv(w, grid_buffer, grid, spectral_buffer, spectral));
    __atomic_thread_fence(__ATOMIC_SEQ_CST);
    if (direction == TO_LATITUDES) places_of(sphere, w->turn, fields);
    w->turn ^= 1;
}
