"""What we use of Hydra's and Ray's private names. These fail first when an upgrade moves one."""

import inspect
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from paths import ROOT

from pipeline.config import catalogue, hydra_internals


def test_hydra_loads_sweeps_and_explains(capsys):
    loader = hydra_internals.config_loader([catalogue.CONF])
    assert "orbit" in loader.get_group_options("scenario")
    sweeps = OverridesParser.create().parse_overrides(["a=1,2", "b=range(1)"])
    assert hydra_internals.combinations(sweeps) == [["a=1", "b=0"], ["a=2", "b=0"]]
    hydra_internals.show_info(loader, "defaults", "default", [])
    assert "scenario/projectile" in capsys.readouterr().out


def test_ray_still_has_what_keeps_it_on_this_machine():
    import ray
    from ray._private import node, services

    assert "self.start_api_server(" in inspect.getsource(node.Node.start_head_processes)
    assert "_client_job" in inspect.signature(ray.job_config.JobConfig).parameters
    assert '"_temp_dir"' in inspect.getsource(ray.init)
    assert "ray_constants.ENABLE_RAY_CLUSTER" in inspect.getsource(services.get_node_ip_address)
    assert callable(services.canonicalize_bootstrap_address_or_die)


def test_only_the_adapters_touch_private_names():
    private = re.compile(r"\b(hydra|ray)\._|_client_job|_temp_dir|import.*daceypy")
    sources = [*ROOT.glob("pipeline/**/*.py"), *ROOT.glob("spf/**/*.py")]
    users = {path.name for path in sources if private.search(path.read_text("utf-8"))}
    assert users == {"hydra_internals.py", "ray_internals.py", "dace.py"}
