"""What crosses the network: messages, their bytes, keys and sockets."""
