"""Released names."""

from ..._estimate.encoding import unwrapped, wrap_modulus
