"""Nodes for Ray's real autoscaler: raylets on this machine, which take a while to boot."""

import json
import time
from pathlib import Path

from ray.autoscaler._private.fake_multi_node.node_provider import FakeMultiNodeProvider
from ray.autoscaler.node_launch_exception import NodeLaunchException


class SlowProvider(FakeMultiNodeProvider):
    def create_node_with_resources_and_labels(self, node_config, tags, count, resources, labels):
        folder = Path(self.provider_config["folder"])
        if (folder / "no quota").exists():
            raise NodeLaunchException(
                "MaxSpotInstanceCountExceeded", "Max spot instance count exceeded", None
            )
        with (folder / "launches").open("a") as log:
            print(json.dumps([time.time(), count]), file=log)
        time.sleep(self.provider_config["boot_seconds"])
        super().create_node_with_resources_and_labels(node_config, tags, count, resources, labels)
