/* Short discrete Fourier transforms, X[k] = sum of x[j] exp(+2 pi i j k / n), in place and in natural order. */
#ifndef HPCSV_BUTTERFLIES_H
#define HPCSV_BUTTERFLIES_H

#include "workings.h"

#define LARGEST_RADIX 20
#define ROOT_HALF 0.70710678118654752440

INLINE phasor add(phasor a, phasor b) { return (phasor){a.re + b.re, a.im + b.im}; }
INLINE phasor subtract(phasor a, phasor b) { return (phasor){a.re - b.re, a.im - b.im}; }
INLINE phasor scale(phasor a, double factor) { return (phasor){a.re * factor, a.im * factor}; }
INLINE phasor times_i(phasor a) { return (phasor){-a.im, a.re}; }
INLINE phasor eighth_turn(phasor a) { return scale(add(a, times_i(a)), ROOT_HALF); }
INLINE phasor rotate(phasor a, double c, double s) { return (phasor){a.re * c - a.im * s, a.im * c + a.re * s}; }

INLINE void dft2(phasor *x, int step) {
    phasor a = x[0], b = x[step];
    x[0] = add(a, b), x[step] = subtract(a, b);
}

INLINE void dft3(phasor *x, int step) {
    phasor sum = add(x[step], x[2 * step]), middle = subtract(x[0], scale(sum, 0.5));
    phasor side = scale(times_i(subtract(x[step], x[2 * step])), 0.86602540378443864676);
    x[0] = add(x[0], sum), x[step] = add(middle, side), x[2 * step] = subtract(middle, side);
}

INLINE void dft4(phasor *x, int step) {
    phasor a = add(x[0], x[2 * step]), b = subtract(x[0], x[2 * step]);
    phasor c = add(x[step], x[3 * step]), d = times_i(subtract(x[step], x[3 * step]));
    x[0] = add(a, c), x[step] = add(b, d), x[2 * step] = subtract(a, c), x[3 * step] = subtract(b, d);
}

INLINE void dft5(phasor *x, int step) {
    const double cos1 = 0.30901699437494742410, cos2 = -0.80901699437494742410;
    const double sin1 = 0.95105651629515357212, ratio = 0.61803398874989484820; /* sin 144 / sin 72 */
    phasor a = add(x[step], x[4 * step]), b = add(x[2 * step], x[3 * step]);
    phasor c = times_i(subtract(x[step], x[4 * step])), d = times_i(subtract(x[2 * step], x[3 * step]));
    phasor near = add(add(x[0], scale(a, cos1)), scale(b, cos2)), far = add(add(x[0], scale(a, cos2)), scale(b, cos1));
    phasor near_side = scale(add(c, scale(d, ratio)), sin1), far_side = scale(subtract(scale(c, ratio), d), sin1);
    x[0] = add(x[0], add(a, b));
    x[step] = add(near, near_side), x[4 * step] = subtract(near, near_side);
    x[2 * step] = add(far, far_side), x[3 * step] = subtract(far, far_side);
}

INLINE void short_dft(phasor *x, int step, int n) {
    if (n == 2) dft2(x, step);
    if (n == 3) dft3(x, step);
    if (n == 4) dft4(x, step);
    if (n == 5) dft5(x, step);
}

INLINE phasor sixteenth_turns(phasor a, int turns) {
    const double c = 0.92387953251128675613, s = 0.38268343236508977173;
    if (turns % 4 == 1) a = rotate(a, c, s);
    if (turns % 4 == 2) a = eighth_turn(a);
    if (turns % 4 == 3) a = rotate(a, s, c);
    return turns >= 8 ? scale(a, -1) : turns >= 4 ? times_i(a) : a;
}

/* Length 8 or 16 as 4 by n / 4 (Cooley and Tukey). */
INLINE void even_dft(phasor *x, int n) {
    const int other = n / 4;
    phasor y[16];
    UNROLL for (int j = 0; j < other; j++) {
        dft4(x + j, other);
        UNROLL for (int k = 0; k < 4; k++) y[4 * j + k] = sixteenth_turns(x[j + other * k], j * k * 16 / n);
    }
    UNROLL for (int k = 0; k < 4; k++) short_dft(y + k, 4, other);
    UNROLL for (int k = 0; k < n; k++) x[k] = y[k];
}

/* Length a * b with no common factor, which needs no twiddles (Good and Thomas). */
INLINE void coprime_dft(phasor *x, int a, int b) {
    phasor y[LARGEST_RADIX];
    UNROLL for (int i = 0; i < a; i++) {
        UNROLL for (int j = 0; j < b; j++) y[i * b + j] = x[(i * b + j * a) % (a * b)];
        short_dft(y + i * b, 1, b);
    }
    UNROLL for (int j = 0; j < b; j++) short_dft(y + j, b, a);
    UNROLL for (int k = 0; k < a * b; k++) x[k] = y[k % a * b + k % b];
}

INLINE void dft(phasor *x, int n) {
    if (n <= 5)
        short_dft(x, 1, n);
    else if (n == 8 || n == 16)
        even_dft(x, n);
    else
        coprime_dft(x, n % 4 ? 2 : 4, n % 4 ? n / 2 : n / 4);
}

/* With the opposite sign in the exponent. */
INLINE void dft_transpose(phasor *x, int n) {
    UNROLL for (int j = 0; j < n; j++) x[j] = (phasor){x[j].im, x[j].re};
    dft(x, n);
    UNROLL for (int j = 0; j < n; j++) x[j] = (phasor){x[j].im, x[j].re};
}

#endif
