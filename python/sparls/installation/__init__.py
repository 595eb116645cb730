# SPDX-License-Identifier: GPL-3.0-or-later
"""What ``sparls install-grc`` and ``sparls doctor`` know about Companion. Not a public API.

Only the standard library is used, since these must work when nothing else imports.
"""
