# A Ray cluster on AWS: `ray up cluster.yaml`, from this folder. See docs/clusters.md.
# First create docs/aws-stack.yaml, and put its security group's id in place of sg-REPLACE, twice.
# A new account's spot quota is too small for even one of these workers: the docs say how to raise it.
cluster_name: distsim
max_workers: 16
upscaling_speed: 16.0  # so that all the nodes that a run asks for boot at once
idle_timeout_minutes: 5
auth_mode: token  # `ray up` copies ~/.ray/auth_token to every node

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:  # on demand, since it holds the driver; with no CPUs on offer, it runs no replications
    resources: {CPU: 0}
    node_config:
      InstanceType: m7i.xlarge
      ImageId: &image resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      IamInstanceProfile: {Name: distsim-head}
      # Left to itself, Ray would make a group whose SSH port is open to the world.
      SecurityGroupIds: [sg-REPLACE]
      MetadataOptions: {HttpTokens: required}
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 64, VolumeType: gp3, Encrypted: true}
  worker:  # one kind of processor, so that the bits agree
    min_workers: 0
    max_workers: 16
    resources: {CPU: 64}
    node_config:
      InstanceType: c7i.16xlarge
      InstanceMarketOptions: {MarketType: spot}
      ImageId: *image
      IamInstanceProfile: {Name: distsim-worker}
      SecurityGroupIds: [sg-REPLACE]
      MetadataOptions: {HttpTokens: required}
      BlockDeviceMappings: *disk

file_mounts:
  ~/checkout: .
rsync_exclude: ["**/.git", "**/.git/**"]
rsync_filter: [.gitignore]
# The head's exact versions, so that a worker that starts days later still matches it.
cluster_synced_files: [~/versions.txt]

initialization_commands:
  - cloud-init status --wait; sudo apt-get update -qq && sudo apt-get install -y -qq python3-venv

setup_commands:
  - python3 -m venv ~/tools && ~/tools/bin/pip install -q uv
  - test -d ~/env || ~/tools/bin/uv venv -q --seed --python 3.11.7 ~/env
  - grep -q env/bin/activate ~/.bashrc || echo '. ~/env/bin/activate' >> ~/.bashrc
head_setup_commands:
  - ~/tools/bin/uv pip install -q --python ~/env --reinstall-package distsim "$HOME/checkout[examples]" "ray==2.61.0" boto3
  - ~/tools/bin/uv pip freeze --python ~/env | grep -v '^distsim' > ~/versions.txt
worker_setup_commands:
  - ~/tools/bin/uv pip install -q --python ~/env --reinstall-package distsim ~/checkout -r ~/versions.txt

# A loaded machine can need more than the 30 s that Ray allows a node to start.
head_start_ray_commands:
  - ~/env/bin/ray stop
  - >-
    . ~/env/bin/activate; ulimit -n 65536; RAY_raylet_start_wait_time_s=300
    ray start --head --port=6379 --num-cpus=0 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ~/env/bin/ray stop
  - >-
    . ~/env/bin/activate; ulimit -n 65536; RAY_raylet_start_wait_time_s=300 NUMBA_NUM_THREADS=1
    ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
