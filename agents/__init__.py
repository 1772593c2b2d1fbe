"""Learned precoders and their weights. Training them needs the `agents` extra."""

import sys

from cfenv import released

# This package may be imported before `cfenv`, which knows its old names.
released.complete(sys.modules[__name__])
