/* The vector types that the kernels share. */

/* A Register is the processor's widest one, and holds WIDTH doubles. */
#if defined(__AVX512F__)
#define WIDTH 8
#elif defined(__AVX__)
#define WIDTH 4
#else
#define WIDTH 2
#endif
typedef double Register __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));

/* A Narrow register holds at most four doubles. */
#define NARROW (WIDTH < 4 ? WIDTH : 4)
typedef double Narrow __attribute__((vector_size(8 * NARROW), aligned(8), may_alias));

/* The most shots that a kernel takes at once. */
enum { SHOTS = 16 };

#define INLINE static inline __attribute__((always_inline))
