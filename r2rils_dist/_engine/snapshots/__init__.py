"""Row arrays in a temporary folder: where it is, and what is saved there."""

from .saved import ClientMemory, Saved, ScratchLost, Snapshots, despite_lost_scratch, read_piece
from .shared import Folders, SharedFolder, is_temporary

__all__ = [
    "ClientMemory",
    "Folders",
    "Saved",
    "ScratchLost",
    "SharedFolder",
    "Snapshots",
    "despite_lost_scratch",
    "is_temporary",
    "read_piece",
]
