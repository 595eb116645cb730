/* SPDX-License-Identifier: GPL-3.0-or-later */
/* Nothing but float32 multiply-adds, on the widest vectors: the most that one core can do. */
#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif
/* Independent sums: enough to hide the latency, and few enough to stay in registers. */
#define CHAINS 12

typedef float vector __attribute__((vector_size(4 * LANES)));

volatile float scale = 0.999f, sink;

/* Returns the number of multiply-adds done. */
long multiply_add(long rounds)
{
    const vector a = (vector){0} + scale, b = 1 - a;
    vector sums[CHAINS];
    for (int k = 0; k < CHAINS; k++)
        sums[k] = a * (float)(k + 2);
    for (long n = 0; n < rounds; n++)
#pragma GCC unroll 16
        for (int k = 0; k < CHAINS; k++)
            sums[k] = sums[k] * a + b;
    vector total = {0};
    for (int k = 0; k < CHAINS; k++)
        total += sums[k];
    for (int lane = 0; lane < LANES; lane++)
        sink += total[lane];
    return rounds * CHAINS * LANES;
}
