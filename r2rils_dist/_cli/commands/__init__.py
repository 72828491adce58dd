"""The commands, with their arguments and options. Their code is imported only when one runs."""

from . import fill, fit, models, stores
from .command import Command

__all__ = ["COMMANDS", "Command"]

COMMANDS = {command.name: command for group in (stores, fit, fill, models) for command in group.COMMANDS}
