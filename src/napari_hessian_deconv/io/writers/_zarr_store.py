"""The folder of an OME-Zarr that is being written."""

from __future__ import annotations

import asyncio
from typing import Any

from zarr.storage import LocalStore

from ._files import patiently


class DraftStore(LocalStore):
    """Writes each file in place, since the folder as a whole gets its name when it is complete.

    Zarr's own store renames every chunk, and gives up if Windows refuses that once.
    """

    async def set(self, key: str, value: Any) -> None:
        path = self.root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        await asyncio.to_thread(patiently, path.write_bytes, value.to_bytes())

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        if not (self.root / key).exists():
            await self.set(key, value)
