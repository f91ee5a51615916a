/* The quasi-geostrophic tendency in spectral space, its transpose, and the Runge-Kutta time loop. */
#include "qg.h"

/* One Runge-Kutta stage: total = start + weight * tendency, and next = state + advance * tendency. */
typedef struct {
    const wave *state, *start;
    wave *total, *next;
    double weight, advance;
} Update;

INLINE void update(const Update *to, ptrdiff_t row, const wave tendency[LEVELS]) {
    UNROLL for (int l = 0; l < LEVELS; l++) {
        const ptrdiff_t i = row * LEVELS + l;
        const wave next = to->state[i] + to->advance * tendency[l];
        to->total[i] = to->start[i] + to->weight * tendency[l];
        to->next[i] = next;
    }
}

INLINE void invert(const Degree *degree, const wave q[LEVELS], wave stream[LEVELS]) {
    const double *a = degree->inverse;
    stream[0] = a[0] * q[0] + a[1] * q[1] + a[2] * q[2];
    stream[1] = a[1] * q[0] + a[3] * q[1] + a[4] * q[2];
    stream[2] = a[2] * q[0] + a[4] * q[1] + a[5] * q[2];
}

static void forward_stage(Sphere *sphere, const QG *model, int mode, const wave *psi, mirrored *flow, Update to) {
    const QG qg = *model;
    const Sphere s = *sphere;
    const ptrdiff_t width = qg.products;
    sphere_phase(sphere, PHASE_SPECTRAL);
    for (ptrdiff_t r = 0; r < s.rows; r++) {
        const double lower = s.lower[r], upper = s.upper[r], m = s.order[r];
        UNROLL for (int l = 0; l < LEVELS; l++) {
            const wave *here = psi + r * LEVELS + l;
            qg.winds[r * WINDS + 2 * l] = -lower * here[-LEVELS] - upper * here[LEVELS];
            qg.winds[r * WINDS + 2 * l + 1] = zonal_derivative(*here, m);
        }
    }
    qg_products(sphere, model, mode, flow);
    sphere_phase(sphere, PHASE_SPECTRAL);
    for (ptrdiff_t r = 0; r < s.rows; r++) {
        const Degree *degree = qg.degrees + (int)s.degree[r];
        const Stencil k = qg.stencils[r];
        const wave *product = qg.stresses + r * width, *x = psi + r * LEVELS;
        wave q[LEVELS], tendency[LEVELS];
        UNROLL for (int l = 0; l < LEVELS; l++) {
            const wave *shear = product + 2 * l, *stretch = shear + 1;
            wave zonal = k.stretch[0] * stretch[-width] + k.stretch[1] * stretch[width] - qg.beta * x[l];
            q[l] = zonal_derivative(zonal, s.order[r]) -
                   (k.shear[0] * shear[-2 * width] + k.shear[1] * shear[0] + k.shear[2] * shear[2 * width]);
        }
        UNROLL for (int l = 0; l < LEVELS - 1; l++) {
            wave heating = qg.coupling[l] * (qg.thermal * (x[l] - x[l + 1]) - product[UPPER_JACOBIAN + l]);
            q[l] += heating, q[l + 1] -= heating;
        }
        q[2] += degree->ekman * x[2];
        if (qg.orography) q[2] -= product[GROUND_JACOBIAN];
        invert(degree, q, tendency);
        UNROLL for (int l = 0; l < LEVELS; l++) tendency[l] -= degree->hyper * x[l];
        if (mode == NONLINEAR && qg.forcing)
            UNROLL for (int l = 0; l < LEVELS; l++) tendency[l] += qg.forcing[r * LEVELS + l];
        update(&to, r, tendency);
    }
}

static void adjoint_stage(Sphere *sphere, const QG *model, const wave *psi, const mirrored *flow, Update to) {
    const QG qg = *model;
    const Sphere s = *sphere;
    const ptrdiff_t width = qg.products;
    sphere_phase(sphere, PHASE_SPECTRAL);
    for (ptrdiff_t r = 0; r < s.rows; r++)
        invert(qg.degrees + (int)s.degree[r], psi + r * LEVELS, qg.tendency + r * LEVELS);
    for (ptrdiff_t r = 0; r < s.rows; r++) {
        const Stencil *k = qg.stencils + r;
        const double shear[3] = {k[-2].shear[2], k->shear[1], k[2].shear[0]}, m = s.order[r];
        const double stretch[2] = {k[-1].stretch[1], k[1].stretch[0]};
        const wave *q = qg.tendency + r * LEVELS;
        wave *product = qg.stresses + r * width;
        UNROLL for (int l = 0; l < LEVELS; l++) {
            product[2 * l] = -(shear[0] * q[l - 2 * LEVELS] + shear[1] * q[l] + shear[2] * q[l + 2 * LEVELS]);
            product[2 * l + 1] = zonal_derivative(stretch[0] * q[l - LEVELS] + stretch[1] * q[l + LEVELS], -m);
        }
        UNROLL for (int l = 0; l < LEVELS - 1; l++) product[UPPER_JACOBIAN + l] = qg.coupling[l] * (q[l + 1] - q[l]);
        if (qg.orography) product[GROUND_JACOBIAN] = -q[2];
    }
    qg_products_transpose(sphere, model, flow);
    sphere_phase(sphere, PHASE_SPECTRAL);
    for (ptrdiff_t r = 0; r < s.rows; r++) {
        const int n = (int)s.degree[r];
        if (n == 0 || n > s.truncation) continue;
        const Degree *degree = qg.degrees + n;
        const double down = r ? s.upper[r - 1] : 0, up = s.lower[r + 1];
        const wave *q = qg.tendency + r * LEVELS;
        wave tendency[LEVELS];
        UNROLL for (int l = 0; l < LEVELS; l++) {
            const wave *east = qg.winds + r * WINDS + 2 * l;
            tendency[l] = zonal_derivative(qg.beta * q[l] - east[1], s.order[r]) - down * east[-WINDS] -
                          up * east[WINDS] - degree->hyper * psi[r * LEVELS + l];
        }
        UNROLL for (int l = 0; l < LEVELS - 1; l++) {
            wave heating = qg.coupling[l] * qg.thermal * (q[l] - q[l + 1]);
            tendency[l] += heating, tendency[l + 1] -= heating;
        }
        tendency[2] += degree->ekman * q[2];
        update(&to, r, tendency);
    }
}

/* Takes `steps` classical Runge-Kutta steps in place. `flow` holds four stages a step, or is NULL.
 * The transpose of this scheme is the scheme itself, run through the stages backwards. */
EXPORT void qg_advance(Sphere *sphere, const QG *qg, int mode, wave *state, int steps, double step, mirrored *flow) {
    static const double weights[4] = {1.0 / 6, 1.0 / 3, 1.0 / 3, 1.0 / 6}, advances[4] = {0.5, 0.5, 1.0, 0.0};
    const size_t size = (size_t)sphere->blocks * WINDS * sphere->longitudes, stages = 4 * (size_t)steps;
    for (size_t stage = 0; stage < stages; stage++) {
        const int k = stage % 4;
        const Update to = {.state = state,
                           .start = k == 0 ? state : qg->total,
                           .total = k == 3 ? state : qg->total,
                           .next = qg->stage,
                           .weight = step * weights[k],
                           .advance = step * advances[k]};
        const wave *psi = k == 0 ? state : qg->stage;
        if (mode == ADJOINT)
            adjoint_stage(sphere, qg, psi, flow + (stages - 1 - stage) * size, to);
        else
            forward_stage(sphere, qg, mode, psi, flow ? flow + stage * size : NULL, to);
    }
}

/* The nonlinear tendency of the streamfunction, added to `tendency`. */
EXPORT void qg_tendency(Sphere *sphere, const QG *qg, const wave *state, wave *tendency) {
    forward_stage(sphere, qg, NONLINEAR, state, NULL, (Update){state, tendency, tendency, qg->stage, 1.0, 0.0});
}
