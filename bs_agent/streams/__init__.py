"""ZeroMQ streams to and from the radio: channel estimates in and beams out, as raw complex64."""

from vhetnet.bs_agent.streams.sink import StreamSink
from vhetnet.bs_agent.streams.source import StreamSource

__all__ = ["StreamSink", "StreamSource"]
