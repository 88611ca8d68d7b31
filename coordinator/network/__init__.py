"""The coordinator's sockets: joining, carrying requests, and counting every byte."""
