/* The time loops of the primitive equations. All are collective.
 *
 * Each makes `count` steps, from step number `first` of a run, on `pair`: the previous and the present state.
 * `states` and `snapshots` hold the present state of each of those steps, as spectra and on the grid.
 */
#include <string.h>

#include "primitive.h"

INLINE size_t state_size(const Sphere *sphere, const Primitive *model) { return (size_t)sphere->rows * state_fields(model); }
INLINE size_t snapshot_size(const Sphere *sphere, const Primitive *model) { return sphere->blocks * block_size(sphere, model); }
INLINE int stage_of(int step) { return step < STAGE_LEAPFROG ? step : STAGE_LEAPFROG; }

static void synthesise_state(Sphere *sphere, const Primitive *model, const wave *state, double rotation)
{
    sphere_phase(sphere, PHASE_SPECTRAL);
    state_to_spectra(sphere, model, state, rotation);
    sphere_synthesise(sphere, model->spectra, snapshot_fields(model), 1);
}

static void finish_step(Sphere *sphere, const Primitive *model, int step, const wave *ground, wave *pair)
{
    sphere_analyse(sphere, model->spectra, product_fields(model), 1);
    sphere_phase(sphere, PHASE_SPECTRAL);
    spectra_to_tendency(sphere, model, ground);
    leapfrog(sphere, model, stage_of(step), pair, pair + state_size(sphere, model));
}

/* The snapshot of one step: stored, or else made again from its state in the room for one that `snapshots` gives. */
static const vec *snapshot_of(Sphere *sphere, const Primitive *model, int index, int stored, const wave *states,
                              vec *snapshots)
{
    if (stored)
        return snapshots + index * snapshot_size(sphere, model);
    synthesise_state(sphere, model, states + index * state_size(sphere, model), model->rotation);
    for (int block = 0; block < sphere->blocks; block++)
        columns_snapshot(sphere, model, block, snapshots + block * block_size(sphere, model));
    return snapshots;
}

/* Fills `states` unless it is NULL. Fills `snapshots` if `store`, and else uses it as room for one. */
EXPORT int primitive_forecast(Sphere *sphere, const Primitive *model, wave *pair, int first, int count, int store,
                              wave *states, vec *snapshots)
{
    const size_t size = state_size(sphere, model);
    for (int index = 0; index < count; index++) {
        if (states)
            memcpy(states + index * size, pair + size, size * sizeof(wave));
        synthesise_state(sphere, model, pair + size, model->rotation);
        for (int block = 0; block < sphere->blocks; block++) {
            vec *base = snapshots + store * (index * snapshot_size(sphere, model) + block * block_size(sphere, model));
            columns_snapshot(sphere, model, block, base);
            columns_nonlinear(sphere, model, block, base);
        }
        finish_step(sphere, model, first + index, model->ground, pair);
    }
    return 0;
}

EXPORT int primitive_tangent(Sphere *sphere, const Primitive *model, wave *pair, int first, int count, int stored,
                             const wave *states, vec *snapshots)
{
    for (int index = 0; index < count; index++) {
        const vec *base = snapshot_of(sphere, model, index, stored, states, snapshots);
        synthesise_state(sphere, model, pair + state_size(sphere, model), 0);
        for (int block = 0; block < sphere->blocks; block++)
            columns_tangent(sphere, model, block, base + block * block_size(sphere, model));
        finish_step(sphere, model, first + index, NULL, pair);
    }
    return 0;
}

EXPORT int primitive_adjoint(Sphere *sphere, const Primitive *model, wave *pair, int first, int count, int stored,
                             const wave *states, vec *snapshots)
{
    wave *present = pair + state_size(sphere, model);
    for (int index = count - 1; index >= 0; index--) {
        const vec *base = snapshot_of(sphere, model, index, stored, states, snapshots);
        sphere_phase(sphere, PHASE_SPECTRAL);
        leapfrog_transpose(sphere, model, stage_of(first + index), pair, present);
        spectra_to_tendency_transpose(sphere, model);
        sphere_synthesise(sphere, model->spectra, product_fields(model), 1);
        for (int block = 0; block < sphere->blocks; block++)
            columns_adjoint(sphere, model, block, base + block * block_size(sphere, model));
        sphere_analyse(sphere, model->spectra, snapshot_fields(model), 1);
        sphere_phase(sphere, PHASE_SPECTRAL);
        state_to_spectra_transpose(sphere, model, present);
    }
    return 0;
}
