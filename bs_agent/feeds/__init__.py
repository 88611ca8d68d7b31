"""The framing and the sockets of ZeroMQ feeds to and from the radio."""
