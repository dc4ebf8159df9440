# No image is published. Build server/deploy/Dockerfile, and push it where the cluster can pull it.
image:
  repository: ""
  tag: ""
  pullSecrets: []

# The name of a Secret with the keys WEIR_ADMIN_TOKEN, WEIR_POSTGRES and WEIR_REDIS.
# Any other key in it, such as WEIR_UPSTREAM_API_KEY, becomes a variable too.
existingSecret: ""

# The name of a Secret of the type kubernetes.io/tls. With it, the port serves TLS.
tlsSecret: ""

replicas: 2

# How long a stopping replica goes on serving, while load balancers notice that it is no longer ready.
drainSeconds: 10

# How many replicas may be evicted at once, as when a node is drained.
maxUnavailable: 1

# More flags of "weir serve", such as --on-outage=allow.
args: []

# More variables, volumes and mounts, as in a pod's spec. A private authority's certificate needs a volume.
env: []
volumes: []
volumeMounts: []

# Memory grows with the configuration and with --max-calls. docs/operations.md says how to size it.
resources:
  requests:
    cpu: 500m
    memory: 512Mi

service:
  type: ClusterIP
  port: 8080

podAnnotations: {}
nodeSelector: {}
tolerations: []
