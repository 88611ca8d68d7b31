"""The framing and the sockets of ZeroMQ streams to and from the radio."""
