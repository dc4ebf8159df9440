apiVersion: v2
name: weir
description: Replicas of Weir in shared mode, on a PostgreSQL and a Redis that you provide
type: application
version: 0.1.0
kubeVersion: ">=1.25.0-0"
