/* SPDX-License-Identifier: GPL-3.0-or-later */
/* liquid-dsp's equalizers as channel estimators: push, execute and step for every sample. */
#include <complex.h>
#include <liquid/liquid.h>

#define LOOP(kind)                                                                             \
    void kind##_cccf_run(kind##_cccf q, const float complex *x, const float complex *d,        \
                         float complex *error, long count)                                     \
    {                                                                                          \
        for (long n = 0; n < count; n++) {                                                     \
            float complex y;                                                                   \
            kind##_cccf_push(q, x[n]);                                                         \
            kind##_cccf_execute(q, &y);                                                        \
            kind##_cccf_step(q, d[n], y);                                                      \
            error[n] = d[n] - y;                                                               \
        }                                                                                      \
    }

LOOP(eqlms)
LOOP(eqrls)
