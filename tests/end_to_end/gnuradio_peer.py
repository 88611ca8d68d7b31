"""GNU Radio's stock blocks and nothing else, for GNU Radio's Python. It runs until it is killed.

Its argument is a JSON list of links. Each sends to `estimates`: what comes from `beams`, or without that, FRAMES frames
at once, with tags of every kind.
"""

import json
import sys
import threading

import pmt
from gnuradio import blocks, gr, zeromq

LENGTH, FRAMES = 6, 50


def tagged_frames():
    values = [True, None, "text", 5, 2**40, 1.5, 1j, (1, 2.0), [1, "a"], {"a": {"b": 1}}]
    values = [*map(pmt.to_pmt, values), pmt.from_uint64(3), pmt.make_c32vector(3, 1j), pmt.make_s16vector(5, 1)]
    tags = [gr.python_to_tag({"offset": n, "key": pmt.intern("k"), "value": v}) for n, v in enumerate(values)]
    samples = [frame + 1j * place for frame in range(FRAMES) for place in range(LENGTH)]
    return blocks.vector_source_c(samples, False, LENGTH, tags)


def stock(name, endpoint, link):
    key = {"key": link["key"]} if link.get("key") else {}
    return getattr(zeromq, name)(gr.sizeof_gr_complex, LENGTH, endpoint, 100, link["tags"], **key)


flowgraph = gr.top_block()
for link in json.loads(sys.argv[1]):
    origin = stock(link["source"], link["beams"], link) if "beams" in link else tagged_frames()
    flowgraph.connect(origin, stock(link["sink"], link["estimates"], link))
flowgraph.start()
threading.Event().wait()
