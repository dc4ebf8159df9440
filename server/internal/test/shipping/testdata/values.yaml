# Every optional value of the chart.
image: {pullSecrets: [registry]}
tlsSecret: certificate
replicas: 3
drainSeconds: 3600
maxUnavailable: 2
args: ["--end-user-header=X-User: #1"]
env: [{name: WEIR_LOG_LEVEL, value: debug}]
volumes: [{name: ca, configMap: {name: ca}}]
volumeMounts: [{name: ca, mountPath: /etc/weir}]
resources: {limits: {memory: 3Gi}}
service: {type: LoadBalancer, port: 443}
podAnnotations: {example.com/scrape: "true"}
nodeSelector: {kubernetes.io/os: linux}
tolerations: [{key: dedicated, operator: Exists}]
