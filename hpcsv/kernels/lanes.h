/* The SIMD vector of the instruction set being compiled for. Its lanes are neighbouring latitudes. */
#ifndef HPCSV_LANES_H
#define HPCSV_LANES_H

#if defined(HPCSV_AVX512)
#define LANES 8
#elif defined(HPCSV_AVX2)
#define LANES 4
#else
#define LANES 2
#endif

#if defined(HPCSV_AVX512) || defined(__aarch64__)
#define REGISTERS 32
#else
#define REGISTERS 16
#endif

/* Arrays of these must be aligned: take them from hpcsv.kernels.aligned. */
typedef double vec __attribute__((vector_size(8 * LANES), may_alias));

/* One longitude of a block: LANES northern latitudes and their mirror images. */
typedef struct {
    vec north, south;
} mirrored;

/* The cosine and sine coefficients of one harmonic. */
typedef double wave __attribute__((vector_size(16), aligned(8), may_alias));

#define EXPORT __attribute__((visibility("default")))
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")

/* Starts to bring memory into the cache. The address need not be valid. */
INLINE void prefetch(const void *address, int bytes) {
    UNROLL for (int offset = 0; offset < bytes; offset += 64) __builtin_prefetch((const char *)address + offset, 0, 2);
}

/* The derivative in longitude of a harmonic of zonal wavenumber m. Its transpose is its negative. */
INLINE wave zonal_derivative(wave value, double m) { return (wave){value[1], value[0]} * (wave){m, -m}; }

#endif
