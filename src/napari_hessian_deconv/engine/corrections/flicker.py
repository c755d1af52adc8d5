"""Released names."""

from ..._released.gains import flicker_gains
