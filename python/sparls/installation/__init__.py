# SPDX-License-Identifier: GPL-3.0-or-later
"""What ``sparls install-grc`` and ``sparls doctor`` know about Companion. Not a public API.

``interpreter`` runs ``probe`` in another Python, to learn what that one imports. ``registration``
writes the files, ``loader`` among them, that lead Companion here. ``diagnosis`` judges the result.

Only the standard library is used, since these must work when nothing else imports.
"""
