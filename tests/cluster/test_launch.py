import json

import botocore.session
import pytest
import yaml
from botocore.validate import validate_parameters
from support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def config():
    return yaml.safe_load((ROOT / "cluster.yaml").read_text())


def test_ray_accepts_it(config):
    from ray.autoscaler._private.util import prepare_config, validate_config

    validate_config(whole := prepare_config(config))
    assert whole["provider"]["region"] and whole["auth"]["ssh_user"] and whole["auth_mode"] == "token"
    assert all((ROOT / local / "pyproject.toml").exists() for local in whole["file_mounts"].values())
    assert "0.0.0.0" not in json.dumps(whole) and "latest" not in json.dumps(whole)


def test_ec2_would_accept_each_node(config):
    shape = (
        botocore.session.get_session().get_service_model("ec2").operation_model("RunInstances").input_shape
    )
    head, worker = (config["available_node_types"][name] for name in ("head", "worker"))
    for node in (head, worker):
        validate_parameters(node["node_config"] | {"MinCount": 1, "MaxCount": 1}, shape)
        assert node["node_config"]["InstanceType"] in shape.members["InstanceType"].enum
    assert head["resources"]["CPU"] == 0 and "InstanceMarketOptions" not in head["node_config"]
    assert worker["node_config"]["InstanceMarketOptions"]["MarketType"] == "spot"


def test_the_stack_and_rays_bootstrap_open_nothing_to_the_world(config, aws):
    from ray.autoscaler._private.aws.config import bootstrap_aws
    from ray.autoscaler._private.util import prepare_config

    aws("cloudformation").create_stack(
        StackName="distsim",
        TemplateBody=(ROOT / "docs/aws-stack.yaml").read_text(),
        Parameters=[{"ParameterKey": "MyAddress", "ParameterValue": "192.0.2.7"}],
        Capabilities=["CAPABILITY_NAMED_IAM"],
    )
    (stack,) = aws("cloudformation").describe_stacks()["Stacks"]
    group = next(o["OutputValue"] for o in stack["Outputs"] if o["OutputKey"] == "SecurityGroupId")
    ready = bootstrap_aws(prepare_config(json.loads(json.dumps(config).replace("sg-REPLACE", group))))
    for node in ready["available_node_types"].values():
        assert node["node_config"]["SecurityGroupIds"] == [group]
        assert aws("iam").get_instance_profile(
            InstanceProfileName=node["node_config"]["IamInstanceProfile"]["Name"]
        )
    rules = [
        rule
        for made in aws("ec2").describe_security_groups()["SecurityGroups"]
        for rule in made["IpPermissions"]
    ]
    assert [span["CidrIp"] for rule in rules for span in rule["IpRanges"]] == ["192.0.2.7/32"]


def test_the_limit_of_an_upload_is_rays():
    from ray._private import ray_constants

    from distsim.cli import staging

    assert staging.MAX_UPLOAD_BYTES == ray_constants.DASHBOARD_CLIENT_MAX_SIZE


def test_the_docs_ask_for_the_quota_that_the_cluster_needs(config):
    worker = config["available_node_types"]["worker"]
    cores = worker["max_workers"] * worker["resources"]["CPU"]
    assert f"--desired-value {cores}" in (ROOT / "docs/clusters.md").read_text()
    assert config["upscaling_speed"] >= config["max_workers"]  # or the first round would start only some
