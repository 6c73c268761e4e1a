"""The wire between a controller and its nodes. It is internal: both ends must be the same version.

The controller has two DEALER sockets for each node, one of them for heartbeats, and the node has a ROUTER. A message
is one frame of JSON, the header, and then a frame of raw bytes for each array. Nothing is unpickled.

    {"software": "0.2.0+g1a2b3c4", "id": 7, "controller": "9f2c41d0", "op": "commit", "body": {"design_id": "3b1f"}}

An array stands in the body as `{"frame": 0, "dtype": "<c8", "shape": [2, 2]}`, where 0 is the first frame after the
header. It is in row order, of type `<c8`, `<c16`, `<f4` or `<f8`, and has 1 to 3 dimensions and finite values.

The controller repeats a request after 0.3, 0.6, 1.2 and 2.4 s, and then every 2.4 s. The node answers a repeat of the
latest id from memory and ignores an older one, so each takes effect once. All requests but `describe` and `acquire`
need the lease. While a node streams, any request but `describe`, `renew` and those of the stream ends the stream.

The controller checks every array in a reply against the sizes that it asked for. For each connection a node queues 16
messages, and the controller 4. But ZeroMQ limits only the size of a frame and not their number, and takes a whole
message in before either side can refuse it. A peer that is let in could thus use up the other's memory with one
endless message. Keys keep strangers out, and `MemoryMax` in the systemd unit would bound a node.
"""
