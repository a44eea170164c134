"""A Ray cluster on loopback with one core a node, which obeys lines on its standard input."""

import sys
from unittest import mock

from ray.cluster_utils import Cluster

NODE = {"num_cpus": 1, "object_store_memory": 100_000_000, "node_ip_address": "127.0.0.1"}

# The API server would look for cloud metadata, and report usage.
with mock.patch("ray._private.node.Node.start_api_server"):
    cluster = Cluster()
    try:
        cluster.add_node(include_dashboard=False, **NODE)
        print("ready", cluster.address, flush=True)
        for line in sys.stdin:
            if line.strip() == "add":
                node = cluster.add_node(**NODE)
            else:
                cluster.remove_node(node, allow_graceful=False)
            print("ready", cluster.address, flush=True)
    finally:
        cluster.shutdown()
