"""Released names."""

from ..._estimate.faults.limits import unwrapped, wrap_modulus
