# SPDX-License-Identifier: GPL-3.0-or-later
"""Find and follow delay, carrier, clock and DC, on arrays. Import each module by its name.

Everywhere ``d[n] ~ gain * x[n - delay] * exp(2j pi offset n)``, with the delay in samples and the
carrier frequency offset in cycles a sample.
"""
