"""Channel files as users bring them. Every failure is an `InputError` that names its cause and its fix."""

from vhetnet.bs_agent.readers.channel import Channel, arrange
from vhetnet.bs_agent.readers.read import read_channel

__all__ = ["Channel", "arrange", "read_channel"]
