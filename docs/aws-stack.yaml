AWSTemplateFormatVersion: "2010-09-09"
Description: What cluster.yaml needs - a closed security group, a results bucket, and roles for the nodes.

Parameters:
  MyAddress:
    Type: String
    Description: The one IPv4 address that may reach the nodes by SSH.
    AllowedPattern: '\d+\.\d+\.\d+\.\d+'

Resources:
  Group:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: distsim nodes
      SecurityGroupIngress:
        - {IpProtocol: tcp, FromPort: 22, ToPort: 22, CidrIp: {"Fn::Sub": "${MyAddress}/32"}}
  BetweenNodes:
    Type: AWS::EC2::SecurityGroupIngress
    Properties:
      IpProtocol: "-1"
      GroupId: {"Fn::GetAtt": [Group, GroupId]}
      SourceSecurityGroupId: {"Fn::GetAtt": [Group, GroupId]}
  Results:
    Type: AWS::S3::Bucket
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
  WorkerRole:  # models may read data from the bucket
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Principal: {Service: ec2.amazonaws.com}, Action: "sts:AssumeRole"}]
      Policies:
        - PolicyName: read
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["s3:ListBucket", "s3:GetObject"]
                Resource: [{"Fn::Sub": "arn:aws:s3:::${Results}"}, {"Fn::Sub": "arn:aws:s3:::${Results}/*"}]
  HeadRole:  # writes results, and starts and ends workers
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Principal: {Service: ec2.amazonaws.com}, Action: "sts:AssumeRole"}]
      Policies:
        - PolicyName: drive
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ["s3:ListBucket", "s3:GetObject", "s3:PutObject", "s3:DeleteObject", "s3:AbortMultipartUpload"]
                Resource: [{"Fn::Sub": "arn:aws:s3:::${Results}"}, {"Fn::Sub": "arn:aws:s3:::${Results}/*"}]
              - Effect: Allow
                Action: ["ec2:Describe*", "ec2:RunInstances", "ec2:CreateTags"]
                Resource: "*"
              - Effect: Allow
                Action: "ec2:TerminateInstances"
                Resource: "*"
                Condition: {StringEquals: {"ec2:ResourceTag/ray-cluster-name": distsim}}
              - Effect: Allow
                Action: "ssm:GetParameters"
                Resource: "arn:aws:ssm:*::parameter/aws/service/canonical/*"
              - Effect: Allow
                Action: "iam:CreateServiceLinkedRole"
                Resource: "*"
                Condition: {StringEquals: {"iam:AWSServiceName": spot.amazonaws.com}}
              - Effect: Allow
                Action: "iam:PassRole"
                Resource: {"Fn::GetAtt": [WorkerRole, Arn]}
  HeadProfile:
    Type: AWS::IAM::InstanceProfile
    Properties: {InstanceProfileName: distsim-head, Roles: [{Ref: HeadRole}]}
  WorkerProfile:
    Type: AWS::IAM::InstanceProfile
    Properties: {InstanceProfileName: distsim-worker, Roles: [{Ref: WorkerRole}]}

Outputs:
  SecurityGroupId:
    Value: {"Fn::GetAtt": [Group, GroupId]}
  Bucket:
    Value: {Ref: Results}
